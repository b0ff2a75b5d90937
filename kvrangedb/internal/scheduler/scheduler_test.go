package scheduler_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

type rig struct {
	*parttest.Rig
	*scheduler.Scheduler
	bell        *scheduler.Bell
	worker      *scheduler.Worker
	handoverErr error
	fenced      bool
	sweeps      int
}

func start(t *testing.T) *rig {
	r := &rig{Rig: parttest.Start(t, parttest.Options{})}
	gauge, err := admission.NewGauge(admission.GaugeConfig{
		Device: r.Drive, Sizes: r.Sizes, Owed: r.Commits.Owed, Partitions: func() int { return 1 },
	})
	r.Must(err)
	r.Scheduler = scheduler.New(scheduler.Config{
		Catalog: r.Catalog, States: r.States, Sizes: r.Sizes, Clock: r.Clock, Gauge: gauge, Commits: r.Commits,
		Flusher: r.Flusher, WriteBack: r.WriteBack, Collector: r.Collector,
		FinishHandover: func() error { return r.handoverErr },
		Train:          r.Values.Compressor.Train,
		Sweep: func() error {
			r.sweeps++
			return nil
		},
	})
	r.Rig.CatchUp, r.bell = r.Scheduler.CatchUp, scheduler.NewBell(r.Sizes)
	r.worker = r.NewWorker(r.bell, func() bool { return r.fenced })
	return r
}

func (r *rig) tick(ticks int) {
	r.T.Helper()
	for range ticks {
		r.Must(r.worker.RunOneTick())
	}
}

func TestAJobThatFailsDoesNotStopTheOthers(t *testing.T) {
	r := start(t)
	r.handoverErr = parttest.ErrInjected
	r.Put("key", "value")
	r.Commits.Rotate()
	_, err := r.Round(scheduler.Busy)
	r.MustFail(err, parttest.ErrInjected)
	parttest.Start(t, r.CutPower(false)).Has("key", "value")
}

func TestWritersNeedNoWorker(t *testing.T) {
	const keys, size = 2000, 8
	r := start(t)
	r.handoverErr = parttest.ErrInjected // which is not the writers' concern
	r.PutAll(keys, size)
	parttest.Equal(t, "they have flushed", r.Flusher.Count() > 0, true)
	r.HasAll(keys, size)
}

func TestReclaimingFreesWhatTheNewestCommitDeleted(t *testing.T) {
	for waiting := range commit.MaxImmutable + 1 {
		r := start(t)
		for i := range waiting {
			r.Put(parttest.Key(i), "value")
			r.Commits.Rotate()
		}
		r.Put("key", "value")
		r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange(nil, nil) }))
		r.Must(r.Reclaim())
		parttest.Equal(t, fmt.Sprintf("packs, after %d tables waited", waiting), r.Records(record.Log), 0)
		parttest.Equal(t, "sweeps", r.sweeps, 1)
	}
}

func TestAPauseFlushesALargeTableSoonAndASmallOneLater(t *testing.T) {
	for size, ticks := range map[int]int{1: scheduler.CalmTicks, parttest.Memtable / 8: scheduler.IdleTicks} {
		r := start(t)
		r.PutAll(1, size)
		r.tick(ticks) // the first of which sees the commit
		parttest.Equal(t, "flushes a tick before", r.Flusher.Count(), 0)
		r.tick(1)
		parttest.Equal(t, "flushes", r.Flusher.Count(), 1)
		parttest.Equal(t, "writes of a store with nothing to do", r.Cost(func() { r.tick(scheduler.TidyTicks) }).BytesWritten, 0)
	}
}

func TestAStoreThatNeverPausesIsTidied(t *testing.T) {
	r := start(t)
	for range scheduler.TidyTicks {
		parttest.Equal(t, "flushes before it is due", r.Flusher.Count(), 0)
		r.Put("k", "")
		r.tick(1)
	}
	parttest.Equal(t, "flushes", r.Flusher.Count(), 1)
}

func TestCostlyTombstonesAreFlushed(t *testing.T) {
	r := start(t)
	r.Delete("key")
	r.bell.Skipped(r.Sizes.Load().MemtableEntries - 1)
	r.tick(1)
	parttest.Equal(t, "flushes while they are cheap", r.Flusher.Count(), 0)
	r.bell.Skipped(1)
	r.tick(1)
	parttest.Equal(t, "flushes", r.Flusher.Count(), 1)
}

func TestWhatAReaderHeldGoesOnceItLeaves(t *testing.T) {
	r := start(t)
	r.Put("key", "value")
	snapshot := r.Snapshot()
	r.Delete("key")
	r.tick(2 * scheduler.CalmTicks)
	r.HasIn(snapshot, "key", "value")
	snapshot.Close()
	r.tick(1)
	parttest.Equal(t, "packs", r.Records(record.Log), 0)
}

func TestAFencedWorkerWritesNothing(t *testing.T) {
	r := start(t)
	r.Put("key", "value")
	r.fenced = true
	parttest.Equal(t, "bytes written", r.Cost(func() { r.tick(2 * scheduler.CalmTicks) }).BytesWritten, 0)
}

func TestShuttingDownLosesNothingForWantOfRoom(t *testing.T) {
	for _, full := range []bool{false, true} {
		r := start(t)
		r.Put("key", "value")
		if full {
			r.FailWrites(record.Object, device.ErrNoSpace)
		}
		r.States.Close()
		r.Must(r.ShutDown())
		next := parttest.Start(t, r.CutPower(false))
		next.Has("key", "value")
		parttest.Equal(t, "there was a log to replay", len(next.States.Current().Immutable()) > 0, full)
	}
}

func TestCompactStopsWithItsContext(t *testing.T) {
	r := start(t)
	r.PutAll(100, 10)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	r.MustFail(r.Compact(ctx), context.Canceled)
	parttest.Equal(t, "flushes", r.Flusher.Count(), 0)
	r.Must(r.Compact(t.Context()))
	parttest.Equal(t, "there is more to compact", r.Catalog.Index().NeedsCompaction(index.Rewrite), false)
	r.HasAll(100, 10)
}
