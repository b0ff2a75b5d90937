package kvrangedb

import (
	"maps"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// What a range delete costs, and when.

// startWide returns a compacted store of many partitions, with no cache.
func startWide(t *testing.T, keys int, placement Placement) *fixture {
	t.Helper()
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 8 << 10, IndexCacheSize: -1, ValueCacheSize: -1})
	f.setAll(keys, 100, placement)
	f.compact()
	f.restart()
	return f
}

// indexReads returns how many objects are read while do runs.
func (f *fixture) indexReads(do func()) uint64 {
	objects := f.objects
	before := objects.Reads()
	do()
	return objects.Reads() - before
}

func (f *fixture) overcounts() (overcounts bool) {
	f.must(f.catalog.Do(func() error {
		overcounts = f.catalog.Overcounts()
		return nil
	}))
	return overcounts
}

func TestCloseLeavesALargeRangeDeleteToTheNextOpen(t *testing.T) {
	const keys = 4000
	for _, placement := range []Placement{Cold, Hot} {
		f := startWide(t, keys, placement)
		used, indexBytes := f.Space().Used, f.Stats().Index.StoredBytes
		var did device.Counters
		reads := f.indexReads(func() {
			did = f.cost(func() {
				f.unsetRange(numberedKey(keys/8), numberedKey(keys*7/8))
				f.must(f.Sync())
				f.must(f.Close())
			})
		})
		if reads > 0 || did.Writes > 12 || int64(did.BytesWritten) > indexBytes/10 {
			t.Errorf("placement %d: with an index of %d bytes it took %+v", placement, indexBytes, did)
		}
		f.start()
		f.verify()
		f.idle(f.newWorker(), ticksInTwoSeconds)
		if s := f.Stats(); s.Space.Used > used/3 || s.Index.RangeTombstones > 0 || f.overcounts() {
			t.Errorf("placement %d: of %d bytes, %d are still in use, and the index is %+v", placement, used, s.Space.Used, s.Index)
		}
		f.verify()
	}
}

// A writer that needs a flush waits for one round at most.
func TestNoRoundGoesThroughAllOfALargeRangeDelete(t *testing.T) {
	const keys = 8000
	for _, placement := range []Placement{Cold, Hot} {
		f := startWide(t, keys, placement)
		blocks := f.indexReads(func() { f.must(failure(readContents(f.DB))) })
		f.unsetRange(numberedKey(keys/8), numberedKey(keys*7/8))
		f.commits.Rotate()
		var all, most uint64
		for more := true; more; {
			reads := f.indexReads(func() {
				var err error
				more, err = f.scheduler.Round(scheduler.Busy)
				f.must(err)
			})
			all, most = all+reads, max(most, reads)
		}
		if most > blocks/4 || placement == Cold && all > blocks/2 {
			t.Errorf("placement %d: of %d blocks it read %d, and %d in one round", placement, blocks, all, most)
		}
		f.verify()
	}
}

func TestSmallRangeDeletesReadNothingUntilCompaction(t *testing.T) {
	const deletes = 5000
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 1 << 20, IndexCacheSize: -1})
	f.setAll(3*deletes, 10, Cold)
	f.compact()
	var did device.Counters
	reads := f.indexReads(func() {
		did = f.cost(func() {
			for i := range deletes {
				f.must(f.DeleteRange([]byte(numberedKey(3*i)), []byte(numberedKey(3*i+2))))
				delete(f.want, numberedKey(3*i))
				delete(f.want, numberedKey(3*i+1))
			}
			f.must(f.Close())
		})
	})
	if reads > 0 || did.Writes > deletes/50 {
		t.Errorf("it took %+v", did)
	}
	f.start()
	f.must(f.holds(f.DB, f.want))
	f.idle(f.newWorker(), ticksInTwoSeconds)
	if s := f.Stats().Index; s.Entries != deletes || s.RangeTombstones > 0 {
		t.Errorf("the index is %+v", s)
	}
	f.must(f.sound())
}

func TestRecountIsExactBesideOtherChanges(t *testing.T) {
	const keys = 8000
	f := startWide(t, keys, Cold)
	f.unsetRange(numberedKey(0), numberedKey(keys*5/8))
	f.fold()
	f.stopDead(false)
	f.start()
	if f.verify(); !f.overcounts() {
		t.Fatal("nothing was dropped unread, or that was forgotten")
	}
	steps := 0
	for ; f.overcounts(); steps++ {
		f.must(f.step(f.collector.Recount))
		for i := keys - 1 - steps; i > keys/2; i -= 97 {
			f.set(numberedKey(i), 50, Auto)
		}
		if steps == 1 { // a second drop, which this recount cannot make up for
			f.unsetRange(numberedKey(keys/2), numberedKey(keys*31/32))
		}
		f.fold()
		f.must(f.collect(scheduler.Compacted))
		f.must(f.sound())
	}
	if f.verify(); steps < 3 || len(f.states.OldReaders()) > 0 {
		t.Errorf("it took %d steps, and leaves %d states pinned", steps, len(f.states.OldReaders()))
	}
}

func TestHomesUnderAStoredRangeTombstone(t *testing.T) {
	f := startWide(t, 300, Hot)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	before := maps.Clone(f.want)
	f.unsetRange(numberedKey(10), numberedKey(290))
	f.toIndex()
	f.set(numberedKey(20), 10, Cold)
	f.set(numberedKey(30), 10, Hot)
	f.toIndex()
	f.verify()
	w := f.newWorker()
	f.idle(w, ticksInTwoSeconds)
	f.must(f.holds(snapshot, before))
	f.must(snapshot.Close())
	f.idle(w, ticksInTwoSeconds)
	if f.verify(); len(f.records(record.Home)) != 10+10+1 {
		t.Errorf("there are %d homes", len(f.records(record.Home)))
	}
}
