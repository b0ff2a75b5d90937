package kvrangedb

import (
	"runtime"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
)

func TestABudgetBelowTheLeastIsRefused(t *testing.T) {
	for _, budget := range []*Budget{NewBudget(MinBudget - 1), NewBudget(-1), new(Budget)} {
		if _, err := Open("mem:", &Options{Memory: budget}); err == nil || !strings.Contains(err.Error(), "at least 4194304") {
			t.Errorf("a budget of %d bytes gives %v", budget.Stats().Budget, err)
		}
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestASmallStoreTakesLittleMemory(t *testing.T) {
	const stores, most = 8, 1 << 20
	before := liveHeap()
	for range stores {
		db, err := Open(t.TempDir(), nil)
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		for i := range 100 {
			if err := db.Put([]byte(numberedKey(i)), make([]byte, 100)); err != nil {
				t.Fatal(err)
			}
		}
		if m := db.Stats().Memory; m.Budget != 0 || m.Device == 0 || m.Memtables == 0 || m.Used() > most {
			t.Fatalf("it counts %+v", m)
		}
	}
	if each := (liveHeap() - before) / stores; each > most {
		t.Errorf("each store takes %d bytes", each)
	}
}

func TestStoresKeepTheirMemtablesWithinOneBudget(t *testing.T) {
	budget := NewBudget(MinBudget)
	var stores []*fixture
	for range 12 {
		stores = append(stores, startManual(t, simkv.Config{}, Options{Memory: budget}))
	}
	const keys, slack = 4000, MinBudget / 8 // a table of the least size is never refused
	for _, f := range stores {
		f.setAll(keys, 8, Cold)
		if m := budget.Stats(); m.Memtables > MinBudget/2+slack || m.Used() > MinBudget {
			t.Fatalf("the stores have %+v", m)
		}
	}
	first, last := stores[0], stores[len(stores)-1]
	if first.Stats().Maintenance.Flushes != 0 || last.Stats().Maintenance.Flushes == 0 {
		t.Errorf("only a store that finds the budget taken should flush early")
	}

	before := budget.Stats().Memtables
	for range 2 {
		first.meter.Tick()
	}
	first.must(first.step(first.flusher.FlushImmutable))
	first.meter.Tick()
	if after := budget.Stats().Memtables; after >= before {
		t.Errorf("after a store went idle, memtables take %d bytes in place of %d", after, before)
	}

	for _, f := range stores {
		f.verify()
		f.must(f.Close())
	}
	if m := budget.Stats(); m.Used() != 0 {
		t.Errorf("closed stores keep %+v", m)
	}
}

func TestATableThatASnapshotKeepsIsCharged(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{Memory: NewBudget(64 << 20)})
	f.setAll(2000, 8, Cold)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	f.toIndex()
	f.commits.OfferSpare(nil)
	held := f.Stats().Memory.Memtables
	f.must(snapshot.Close())
	if left := f.Stats().Memory.Memtables; held < 2000*32 || left > held/4 {
		t.Errorf("memtables take %d bytes under a snapshot, and %d after it", held, left)
	}
}
