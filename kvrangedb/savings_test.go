package kvrangedb

import (
	"maps"
	"runtime"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// These tests hold the store to the work that it saves: reads of the same record, and fresh memory.

func (f *fixture) getAll(n int) {
	f.t.Helper()
	for i := range n {
		value, err := f.Get([]byte(numberedKey(i)))
		if f.must(err); string(value) != f.want[numberedKey(i)] {
			f.t.Fatalf("key %d has the wrong value", i)
		}
	}
}

func TestSmallValuesWrittenTogetherAreReadOnce(t *testing.T) {
	const keys = 3000
	f := startManual(t, simkv.Config{}, Options{ValueCacheSize: 256 << 10})
	f.setAll(keys, 100, Cold)
	f.fold()
	packs := len(f.records(record.Log))
	if cost := f.cost(func() { f.getAll(keys) }); cost.Reads > uint64(packs) {
		t.Errorf("%d reads of %d packs", cost.Reads, packs)
	}
	if held := f.Stats().ValueCache.Bytes; held == 0 {
		t.Error("the cache holds nothing")
	}
}

func TestGarbledReadOfAPackIsNotKept(t *testing.T) {
	const keys = 30
	f := startManual(t, simkv.Config{}, Options{ValueCacheSize: 1 << 20})
	f.setAll(keys, 100, Cold)
	f.fold()
	f.failOn(ofKind(simkv.OpRetrieve, record.Log), simkv.Fault{FlipBit: true, Bit: 8 * 2000})
	f.getAll(1)
	f.drive.SetHook(nil)
	f.getAll(keys)
}

// withRuns returns a store with one partition of three runs, whose keys alternate, and no cache.
func withRuns(t *testing.T, placement func(i int) Placement) *fixture {
	const keys, runs = 30_000, 3
	f := startManual(t, simkv.Config{}, Options{IndexCacheSize: -1})
	for run := range runs {
		for i := run; i < keys; i += runs {
			f.set(numberedKey(i), 8, placement(i))
		}
		f.fold()
	}
	if index := f.Stats().Index; index.Runs != runs || index.Partitions != 1 {
		t.Fatalf("%+v", index)
	}
	return f
}

func TestFoldReadsEachBlockOnce(t *testing.T) {
	f := withRuns(t, func(i int) Placement { return []Placement{Cold, Hot}[i%2] })
	for i := 0; i < 30_000; i += 10 {
		f.set(numberedKey(i)+"+", 8, Cold)
	}
	f.toIndex()
	reads := map[record.ID]int{}
	f.drive.SetHook(func(c simkv.Command) simkv.Fault {
		if id, _ := record.ParseKey(c.Key); c.Op == simkv.OpRetrieve && id.Kind == record.Object {
			if reads[id]++; reads[id] == 2 {
				t.Errorf("%v is read again", id)
			}
		}
		return simkv.Fault{}
	})
	f.fold()
	if f.drive.SetHook(nil); len(reads) == 0 {
		t.Error("nothing was read")
	}
}

func TestSeeksThatReadSeveralRunsHaveThemMerged(t *testing.T) {
	const seeks = 1000
	f := withRuns(t, func(int) Placement { return Cold })
	seekAll := func() {
		for i := range seeks {
			it, err := f.NewIter(&IterOptions{KeysOnly: true})
			f.must(err)
			it.Seek([]byte(numberedKey(29 * i)))
			f.must(it.Close())
		}
	}
	before := f.cost(seekAll).Reads
	f.must(f.compactIndex(scheduler.Busy))
	if after := f.cost(seekAll).Reads; before < 2*seeks || after > seeks*12/10 {
		t.Errorf("%d seeks made %d reads, and then %d", seeks, before, after)
	}
}

// allocated returns the bytes that are allocated while do runs.
func allocated(do func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	do()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// fillTable puts keys until the active table is full, and returns what the Put that found it so allocated.
func (f *fixture) fillTable() (bytes uint64) {
	for i, active := 0, f.states.Current().Tables[0]; f.states.Current().Tables[0] == active; i++ {
		if active.Fill() < 0.99 {
			f.set(numberedKey(i), 20, Cold)
		} else {
			bytes = allocated(func() { f.set(numberedKey(i), 20, Cold) })
		}
	}
	return bytes
}

func TestMemtableTakesTheMemoryOfTheLastOne(t *testing.T) {
	const size = 512 << 10
	f := startManual(t, simkv.Config{}, Options{MemtableSize: size})
	first := f.fillTable()
	f.must(f.step(f.flusher.FlushImmutable))
	if second := f.fillTable(); first < size || second > size/2 {
		t.Errorf("one new memtable allocated %d bytes, and the next %d", first, second)
	}
	f.verify()
}

func TestReadersOfASmallStoreHoldLittleMemory(t *testing.T) {
	var f *fixture
	bytes := allocated(func() {
		f = startManual(t, simkv.Config{}, Options{})
		for range 8 {
			f.setAll(10, 8, Cold)
			snapshot, err := f.NewSnapshot()
			f.must(err)
			t.Cleanup(func() { _ = snapshot.Close() })
			f.toIndex()
		}
	})
	if bytes > 2<<20 {
		t.Errorf("a store of ten keys, with eight snapshots, allocated %d bytes", bytes)
	}
}

func TestMemtableIsNotReusedUnderItsReaders(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 8 << 10})
	churn := func() {
		for range 4 {
			f.fillTable()
			f.must(f.step(f.flusher.FlushImmutable))
		}
	}
	f.setAll(50, 8, Cold)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	then := maps.Clone(f.want)
	churn()
	f.must(f.holds(snapshot, then))
	f.must(snapshot.Close())

	// The table that has the conflicting write is in no state that the transaction pins.
	f.mustFail(f.Update(func(tx *Tx) error {
		f.toIndex()
		f.set("contested", 8, Cold)
		churn()
		return tx.Put([]byte("contested"), nil)
	}), ErrConflict)
}
