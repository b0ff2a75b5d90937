package lsm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// newLarge returns an index of one partition with one run, which has the multiples of ten below ten times keys.
func newLarge(t *testing.T, keys int, cacheSize int64) (m *modelled, blocks uint64) {
	config := tinyConfig()
	config.CacheSize, config.Sizes().Block, config.Sizes().PartitionKeys, config.Sizes().PartitionBytes = cacheSize, 1024, 1<<20, 1<<30
	m = newModelled(t, config)
	m.add(numbered(0, 10*keys, 10))
	m.reload()
	m.readSections()
	return m, uint64(len(m.partitions[0].bottom().runs[0].slots))
}

func (m *modelled) cost(do func()) device.Counters {
	before := m.dev.Counters()
	do()
	return m.dev.Counters().Since(before)
}

func TestFoldReusesTheOldView(t *testing.T) {
	m, blocks := newLarge(t, 20_000, 0)
	oldRun := m.partitions[0].bottom().runs[0]
	added := numbered(5, 200_000, 5000)
	m.add(added)
	did := m.cost(func() { m.compact(index.FoldAll) })
	if runs := m.partitions[0].bottom().runs; len(runs) != 2 || runs[0] != oldRun || m.compactions.Fold != 1 {
		t.Fatalf("there are %d runs, after %+v", len(runs), m.compactions)
	}
	// Besides the new run and the run list, it writes a view and filters for each section.
	if sections := len(bottomLayer(m).sections); did.Reads > 3*uint64(len(added)) || did.Writes > uint64(5+2*sections) {
		t.Errorf("folding %d keys into %d blocks took %+v", len(added), blocks, did)
	}
	m.checkWhole()
}

func TestViewOrdersItsRunsInBothDirections(t *testing.T) {
	m, _ := newLarge(t, 400, 0)
	for run := 1; run < maxRuns; run++ {
		m.add(numbered(run, 4000, 10*run))
		m.compact(index.FoldAll)
	}
	l := m.partitions[0].bottom()
	if len(l.runs) != maxRuns {
		t.Fatalf("there are %d runs", len(l.runs))
	}
	sorted := inOrder(m.live)
	var s scanner
	s.open(m.Version, index.Range{}, nil)
	for _, probe := range numbered(0, 4001, 1) {
		at, _ := slices.BinarySearchFunc(sorted, probe.Key, index.CompareKey)
		for dir, i := range map[index.Direction]int{index.Forward: at, index.Backward: at - 1} {
			e := s.Seek(probe.Key, dir)
			for steps := 0; steps < 3; steps, i = steps+1, i+int(dir) {
				if inside := i >= 0 && i < len(sorted); inside != (e != nil) || inside && !bytes.Equal(e.Key, sorted[i].Key) {
					t.Fatalf("%d steps in direction %d from %q give %+v", steps, dir, probe.Key, e)
				} else if !inside {
					break
				}
				e = s.Step()
			}
		}
	}
	blocks := 0
	for _, r := range l.runs {
		blocks += len(r.slots)
	}
	for _, dir := range []index.Direction{index.Forward, index.Backward} {
		if did := m.cost(func() { m.walk(index.Range{}, dir) }); did.Reads != uint64(blocks) {
			t.Errorf("a walk in direction %d over %d blocks took %d reads", dir, blocks, did.Reads)
		}
	}
}

func TestIndexFarLargerThanItsCache(t *testing.T) {
	const keys, cacheSize = 20_000, 8 << 10
	m, blocks := newLarge(t, keys, cacheSize)
	var readers sync.WaitGroup
	did := m.cost(func() {
		for first := range 4 {
			readers.Go(func() {
				for _, want := range numbered(10*first, 10*keys, 40) {
					var got index.Entry
					if found, err := m.Get(want.Key, &got, new(index.Tally)); !found || !sameEntry(got, want) {
						t.Errorf("key %q is %+v, %v", want.Key, got, err)
					}
				}
			})
		}
		readers.Wait()
	})
	resident := int64(0)
	slots := m.partitions[0].bottom().runs[0].slots
	for i := range slots {
		resident += int64(len(slots[i].resident()))
	}
	if resident > cacheSize || resident != m.Stats().CacheBytes || did.Reads > keys*105/100 {
		t.Errorf("of %d blocks, %d bytes are resident and %d counted, after %d reads", blocks, resident, m.Stats().CacheBytes, did.Reads)
	}

	m.reload() // what the readers left in the cache depends on their timing
	hot := []byte("00001000")
	m.checkKey(hot)
	var evictions uint64
	for n := 2000; n < 10*keys; n += 1000 {
		// One lookup each: a second would mark these blocks too, and the clock could not tell them from the hot one.
		_, err := m.Get(fmt.Appendf(nil, "%08d", n), new(index.Entry), new(index.Tally))
		m.must(err)
		evictions += m.cost(func() { m.checkKey(hot) }).Reads
	}
	if evictions > 0 {
		t.Fatalf("a block in constant use was evicted %d times", evictions)
	}
	m.checkWhole()
}

func TestTombstoneOverAHomeStaysUntilItIsSettled(t *testing.T) {
	m := newModelled(t, tinyConfig())
	m.add(numbered(0, 100, 1))
	for _, flags := range []index.Flags{index.Direct, 0, index.Deleted} {
		m.add(map[string]index.Entry{"key": {Key: []byte("key"), Flags: flags}})
	}
	m.compact(index.Rewrite)
	if s := m.Stats(); s.Tombstones != 1 || s.StaleEntries != 1 {
		t.Fatalf("before write-back: %+v", s)
	}
	m.writeBackAll()
	if s := m.Stats(); s.Tombstones != 0 || s.Entries != 100 {
		t.Errorf("after write-back: %+v", s)
	}
}

func TestDamagedPartitionIsOnlyAddedTo(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	r := m.partitions[0].bottom().runs[0]
	m.discard([]record.Ref{r.blockRef(&r.slots[3]), r.ref})
	m.add(numbered(1, 100, 10))
	e := m.Edit(func(*index.Entry) {})
	if err := e.Compact(index.Rewrite); !errors.Is(err, device.ErrCorrupt) {
		t.Fatalf("got %v", err)
	}
	e.Discard()
	m.add(numbered(2, 10_000, 5))
	if m.checkKey([]byte("00009997")); m.NeedsCompaction(index.Rewrite) {
		t.Error("compaction would try it again")
	}
}
