package sizing

import "testing"

// capacityFor returns the least capacity that suits a memtable.
func capacityFor(memtable int64) int64 { return memtable * memtablesInReserve * ReserveShare }

func TestSizesOnlyGrow(t *testing.T) {
	const wanted = 1 << 20
	c := New(wanted, false)
	for _, step := range []struct {
		why      string
		capacity int64
		memtable int
	}{
		{"a tiny device gets the least", 1000, MinMemtable},
		{"room has come", capacityFor(64 << 10), 64 << 10},
		{"room has gone", capacityFor(2 << 10), 64 << 10},
		{"a small gain is not followed", capacityFor(70 << 10), 64 << 10},
		{"a large one is", capacityFor(1000 << 10), 1000 << 10},
		{"so is a small one that reaches what was wanted", capacityFor(8 * wanted), wanted},
		{"no bound gives no more than that", 0, wanted},
		{"a full disk takes nothing back", 1, wanted},
	} {
		c.Fit(step.capacity)
		if *c.Load() != *derive(step.memtable, false) {
			t.Fatalf("%s: the sizes are %+v, want those of a memtable of %d", step.why, *c.Load(), step.memtable)
		}
	}
}

func TestAStepIsSmallBesideTheReserve(t *testing.T) {
	for capacity := capacityFor(MinMemtable); capacity < 1<<44; capacity *= 3 {
		c := New(512<<20, false)
		c.Fit(capacity)
		s := c.Load()
		if 4*max(s.Step, int64(s.Index.Rewrite), s.Stretch) > Reserve(capacity) || Reserve(capacity) > MaxReserve {
			t.Errorf("a device of %d bytes has a reserve of %d, and the sizes %+v", capacity, Reserve(capacity), *s)
		}
	}
}

func TestASharedStoreHasSmallerPartitions(t *testing.T) {
	const memtable = 16 << 20
	alone, shared := derive(memtable, false).Index.PartitionKeys, derive(memtable, true).Index.PartitionKeys
	if alone != maxPartitionKeys || shared != maxSharedPartitionKeys {
		t.Errorf("partitions have %d keys, and %d if shared", alone, shared)
	}
}
