package recovery_test

import (
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

// storeUnflushed hands the drive all of the log, and flushes nothing.
func storeUnflushed(r *parttest.Rig) {
	r.Commits.Rotate()
	r.Must(r.Commits.Log().Store(r.Commits.LogEnd()))
}

func TestReplayEndsBeforeTheFirstCommitThatIsNotWhole(t *testing.T) {
	large := parttest.Value(0, parttest.PackSize)
	for name, lost := range map[string]func(*parttest.Rig) record.ID{
		"a pack": func(r *parttest.Rig) record.ID { return r.Origin.First(record.Log).Plus(r.Commits.LogEnd() - 2) },
		"a home": func(r *parttest.Rig) record.ID { return r.Values.HomeID([]byte("second home")) },
	} {
		t.Run(name, func(t *testing.T) {
			r := parttest.Start(t, parttest.Options{})
			r.Put("first home", large)
			r.Must(r.Commits.Sync())
			r.Must(r.Commit(nil, func(b *commit.Batch) {
				b.Put([]byte("second home"), []byte(large), nil, homes.Hot)
				for i := range 20 {
					b.Put([]byte(parttest.Key(i)), []byte(parttest.Value(i, 100)), nil, homes.Cold)
				}
			}))
			r.Put("third home", large)
			storeUnflushed(r)
			r.Must(r.Drive.Delete(lost(r).Key()))

			r = parttest.Start(t, r.CutPower(true))
			r.Has("first home", large)
			for _, key := range []string{"second home", parttest.Key(0), "third home"} {
				r.Has(key, parttest.Absent)
			}
			_, m := r.Newest()
			kept, gone := pack.Stamp{Epoch: 1, Ticket: 1}, pack.Stamp{Epoch: 1, Ticket: 3}
			if m.Ends.LostHome(kept) || !m.Ends.LostHome(gone) {
				t.Errorf("the epoch ends at %+v", m.Ends)
			}
		})
	}
}

func TestATicketThatNeverReachedTheLogIsLost(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	heal := r.FailWrites(record.Home, parttest.ErrInjected)
	r.Put("first", parttest.Value(1, parttest.PackSize))
	heal()
	r.Put("second", parttest.Value(2, parttest.PackSize))
	r.Must(r.Commits.Sync())
	end := parttest.Start(t, r.CutPower(false)).States.Current().Ends[0]
	if end.LastTicket != 2 || !slices.Equal(end.Holes, []uint64{1}) {
		t.Errorf("the epoch ends at %+v", end)
	}
}

func TestTheLogsOfSeveralCrashesAreReplayedInOrder(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	for i := range 3 {
		r.Put(parttest.Key(i), parttest.Value(i, 10))
		r.Put("last", parttest.Key(i))
		r.Must(r.Commits.Sync())
		r = parttest.Start(t, r.CutPower(false))
	}
	r.HasAll(3, 10)
	r.Has("last", parttest.Key(2))
	parttest.Equal(t, "epoch ends", len(r.States.Current().Ends), 3)
}

func TestReplayWritesNothingButAFence(t *testing.T) {
	old := parttest.Start(t, parttest.Options{Shared: true})
	old.Put("synced", "x")
	old.Must(old.Commits.Sync())
	reader := parttest.Join(t, old.Options)
	parttest.Equal(t, "bytes written", reader.Cost(reader.Load).BytesWritten, 0)

	next := parttest.Join(t, old.Options)
	next.Replayer.Fence = true
	next.Load()
	old.Put("too late", "x")
	old.MustFail(old.Commits.Sync(), storeerr.ErrFenced)
	next.Has("synced", "x")
}
