package commit_test

import (
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

func begin(r *parttest.Rig) *commit.Tx {
	tx, err := r.Commits.Begin(func() error { return nil })
	r.Must(err)
	return &tx
}

func putting(keys ...string) func(*commit.Batch) {
	return func(b *commit.Batch) {
		for _, key := range keys {
			b.Put([]byte(key), []byte("new"), nil, homes.Auto)
		}
	}
}

func rotate(r *parttest.Rig, times int) {
	for range times {
		r.Put("other", "x")
		r.Flush()
	}
}

func TestATransactionsEndFreesTheHistory(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	rotate(r, 1)
	parttest.Equal(t, "tables kept with no transaction", r.Commits.HistoryLen(), 0)
	first := begin(r)
	rotate(r, 2)
	second, third := begin(r), begin(r)
	rotate(r, 1)
	parttest.Equal(t, "tables kept for three", r.Commits.HistoryLen(), 3)
	r.Commits.End(second)
	parttest.Equal(t, "tables kept for the oldest", r.Commits.HistoryLen(), 3)
	r.Commits.End(first)
	parttest.Equal(t, "tables kept for the newest", r.Commits.HistoryLen(), 1)
	r.Commits.End(third)
	parttest.Equal(t, "tables kept at the end", r.Commits.HistoryLen(), 0)
}

func TestATransactionConflictsOnlyWithWritesThatItMissed(t *testing.T) {
	for _, rotations := range []int{0, 1, commit.MaxHistory} {
		r := parttest.Start(t, parttest.Options{})
		r.Put("before", "old")
		tx := begin(r)
		r.Put("after", "old")
		r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange([]byte("r"), []byte("s")) }))
		rotate(r, rotations)
		r.MustFail(r.Commit(tx, putting("before", "after")), storeerr.ErrConflict)
		r.MustFail(r.Commit(tx, putting("range")), storeerr.ErrConflict)
		r.Has("before", "old")
		r.Must(r.Commit(tx, putting("before")))
		r.Has("before", "new")
	}
}

func TestTheHistoryIsBounded(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	tx := begin(r)
	rotate(r, commit.MaxHistory+1)
	parttest.Equal(t, "tables kept", r.Commits.HistoryLen(), commit.MaxHistory)
	r.MustFail(r.Commit(tx, putting("untouched")), storeerr.ErrConflict)

	r.Put("other", "x")
	r.Commits.RotateIf(func(commit.Contents) bool { return true })
	parttest.Equal(t, "needless rotations with a long history", len(r.States.Current().Immutable()), 0)
}

func TestARefusedCommitLeavesNothing(t *testing.T) {
	for want, refuse := range map[error]func(*parttest.Rig){
		device.ErrNoSpace: func(r *parttest.Rig) { r.Gate.Err = device.ErrNoSpace },
		device.ErrClosed:  func(r *parttest.Rig) { r.States.Close() },
		storeerr.ErrKeyRange: func(r *parttest.Rig) {
			r.States.Publish(func(s *readstate.State) { s.Bounds = index.Range{End: []byte("m")} })
		},
	} {
		r := parttest.Start(t, parttest.Options{})
		refuse(r)
		r.MustFail(r.Commit(nil, putting("a", "z")), want)
		parttest.Equal(t, "log records", r.Commits.LogEnd(), 0)
		parttest.Equal(t, "counts", r.Commits.Counts(), commit.Counts{})
		parttest.Equal(t, "admissions ended", r.Gate.Ended, r.Gate.Admitted)
	}
}

func TestTheGateIsAskedOnceTheBudgetIsSpent(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Commits.SetBudget(50_000)
	r.Put("first", "x")
	parttest.Equal(t, "admissions within the budget", r.Gate.Admitted, 0)
	r.Put("large", parttest.Value(0, 50_000))
	parttest.Equal(t, "admissions past it", r.Gate.Admitted, 1)
}

func TestAWriterPausesAndThenFlushesForItself(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	flush, start := r.CatchUp, r.Clock.Now()
	r.CatchUp = func() error { return parttest.ErrInjected }
	written := 0
	for r.TryPut(parttest.Key(written), parttest.Value(written, 8)) == nil {
		written++
		if len(r.States.Current().Immutable()) < commit.MaxImmutable-1 {
			parttest.Equal(t, "pauses while flushing keeps up", r.Commits.Counts().Stalls, 0)
		}
	}
	parttest.Equal(t, "tables that wait", len(r.States.Current().Immutable()), commit.MaxImmutable)
	paused := r.Clock.Now().Sub(start)
	if paused == 0 || paused != r.Commits.Counts().StallTime {
		t.Errorf("it paused for %v, and counted %+v", paused, r.Commits.Counts())
	}
	r.MustFail(r.TryPut(parttest.Key(written), parttest.Value(written, 8)), parttest.ErrInjected)
	r.CatchUp = flush
	r.Put(parttest.Key(written), parttest.Value(written, 8))
	r.HasAll(written+1, 8)
}

func TestALogRecordThatFailsStopsCommitsUntilItIsStored(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	heal := r.FailWrites(record.Log, device.ErrNoSpace)
	r.Put("acknowledged", "x")
	r.MustFail(r.Commits.Sync(), device.ErrNoSpace)
	r.MustFail(r.TryPut("refused", "x"), device.ErrNoSpace)
	r.Has("acknowledged", "x")
	heal()
	r.Must(r.Commits.Sync())
	r = parttest.Start(t, r.CutPower(false))
	r.Has("acknowledged", "x")
	r.Has("refused", parttest.Absent)
}

func TestAHomeIsCreatedWithNoLockHeld(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Commits.SetBudget(1 << 20)
	r.Drive.SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op == simkv.OpCreate {
			r.Put("key", "overtaking")
		}
		return simkv.Fault{}
	})
	value := parttest.Value(0, parttest.PackSize)
	r.Put("key", value)
	parttest.Equal(t, "commits", r.Commits.Counts().Commits, 2)
	r.Has("key", value)
}

func TestATableThatAReaderHasIsNotRecycled(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Put("other", "old")
	snapshot := r.Snapshot()
	r.Flush()
	// Only a table that fills is followed by a recycled one.
	for i, active := 0, r.States.Current().Tables[0]; r.States.Current().Tables[0] == active; i++ {
		r.Put(parttest.Key(i), "new")
	}
	r.HasIn(snapshot, "other", "old")
}
