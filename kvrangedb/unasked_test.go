package kvrangedb

import (
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// What the store must do with no call that asks for it.

const ticksInTwoSeconds = int(2 * time.Second / scheduler.Tick)

func TestUnsyncedWritesBecomeDurable(t *testing.T) {
	t.Parallel()
	f := startFixture(t, simkv.Config{Volatile: true}, Options{})
	f.set("direct", 5000, Auto)
	f.set("packed", 1, Auto)
	end := f.commits.LogEnd()
	f.await("the log is synced", func() bool { return f.commits.Log().Durable() >= end })
	f.stopDead(false)
	f.start()
	f.verify()
}

func TestLogIsSyncedWhileMaintenanceIsStuck(t *testing.T) {
	t.Parallel()
	f := startFixture(t, simkv.Config{Volatile: true}, Options{})
	f.set("first", 1, Auto)
	finish := f.pauseIn(ofKind(simkv.OpStore, record.Object), f.compactNow)
	durable := f.commits.Log().Durable()
	f.set("second", 1, Auto)
	f.await("the log is synced", func() bool { return f.commits.Log().Durable() > max(durable, 1) })
	f.must(finish())
}

func TestCrashIsSweptUp(t *testing.T) {
	t.Parallel()
	f := startWithHomes(t)
	f.set("lost", 40, Hot)
	delete(f.want, "lost")
	f.env = realWorld
	f = f.afterCut(recordsOf(record.Log))
	f.await("the sweep ends", func() bool { return len(f.states.Current().Ends) == 0 })
	f.mustHaveHome("lost", false)
	f.verify()
}

func TestMaintenanceGoesOnAfterAFailure(t *testing.T) {
	t.Parallel()
	f := startFixture(t, simkv.Config{}, Options{MemtableSize: 64 << 10})
	f.failOn(ofKind(simkv.OpStore, record.Object), simkv.Fault{Err: errInjected})
	f.setAll(100, 3000, Hot)
	f.unsetRange("a", "z")
	f.await("a flush fails", func() bool { return f.Stats().Maintenance.Failures > 0 })
	f.drive.SetHook(nil)
	f.await("the homes go", func() bool { return len(f.records(record.Home)) == 0 })
	f.verify()
}

func TestIdleStoreLeavesTheDeviceAlone(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 16 << 10})
	f.setAll(2000, 300, Auto)
	f.setAll(500, 3000, Auto)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	f.setAll(1000, 3000, Auto)
	w := f.newWorker()
	for range 2 {
		f.idle(w, scheduler.RestTicks+1)
		if did := f.cost(func() { f.idle(w, 2*scheduler.RestTicks) }); did != (device.Counters{}) {
			t.Errorf("at rest the store did %+v", did)
		}
		f.must(snapshot.Close())
	}
	f.verify()
}

func TestDeleteRangeCostsTheSameForAnyNumberOfKeys(t *testing.T) {
	var costs []device.Counters
	for _, n := range []int{10, scaled(20_000, 5)} {
		f := startManual(t, simkv.Config{}, Options{MemtableSize: 256 << 10})
		f.setAll(n, 10, Cold)
		f.setAll(n/2, 10, Hot)
		f.compact()
		costs = append(costs, f.cost(func() {
			f.unsetRange("a", "z")
			f.must(f.Sync())
		}))
		f.verify()
	}
	if costs[0] != costs[1] || costs[0].Reads+costs[0].Deletes > 0 {
		t.Errorf("with few keys it took %+v, and with many %+v", costs[0], costs[1])
	}
}

func TestCostOfDeletesToSeeksGoesAway(t *testing.T) {
	n := scaled(20_000, 5)
	deletes := map[string]func(*fixture){
		"range": func(f *fixture) { f.unsetRange("a", numberedKey(n-1)) },
		"single": func(f *fixture) {
			for i := range n - 1 {
				f.unset(numberedKey(i))
			}
		},
	}
	for name, deleteAllButLast := range deletes {
		for _, placement := range []Placement{Hot, Cold} {
			f := startManual(t, simkv.Config{}, Options{MemtableSize: 64 << 10, IndexCacheSize: -1})
			f.setAll(n, 10, placement)
			f.compact()
			deleteAllButLast(f)
			f.idle(f.newWorker(), ticksInTwoSeconds)
			it, err := f.NewIter(&IterOptions{KeysOnly: true})
			f.must(err)
			did := f.cost(func() { it.First() })
			key := string(it.Key())
			f.must(it.Close())
			if skipped := f.queries.Counts().Skipped; key != numberedKey(n-1) || did.Reads > 1 || skipped > 0 {
				t.Errorf("%s, placement %d: a seek came to %q with %d reads, and spent %d steps on tombstones",
					name, placement, key, did.Reads, skipped)
			}
		}
	}
}

func TestWriteBackIsNotHeldUpByASmallLayer(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 1 << 20})
	f.setAll(1000, 3000, Hot)
	w := f.newWorker()
	f.idle(w, ticksInTwoSeconds)
	snapshot, err := f.NewSnapshot()
	f.must(err)
	f.unsetRange("a", "z")
	f.idle(w, ticksInTwoSeconds)
	f.unset("absent")
	f.idle(w, ticksInTwoSeconds)
	f.must(snapshot.Close())
	f.idle(w, ticksInTwoSeconds)
	if n := len(f.records(record.Home)); n > 0 {
		t.Errorf("%d homes of deleted keys are left", n)
	}
}

func TestSmallOverwritesFreeLargeValues(t *testing.T) {
	for name, ticksBetweenWrites := range map[string]int{"then quiet": 0, "then a trickle of writes": 1} {
		f := startManual(t, simkv.Config{}, Options{MemtableSize: 1 << 20})
		f.setAll(40, 256<<10, Cold)
		w := f.newWorker()
		f.idle(w, ticksInTwoSeconds)
		f.setAll(40, 0, Cold)
		for range ticksBetweenWrites * scheduler.TidyTicks {
			f.set("trickle", 1, Cold)
			f.idle(w, ticksBetweenWrites)
		}
		if ticksBetweenWrites == 0 {
			f.idle(w, ticksInTwoSeconds)
		}
		if used := f.Space().Used; used > 2<<20 {
			t.Errorf("%s: %d bytes are in use for empty values", name, used)
		}
	}
}
