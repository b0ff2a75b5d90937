package shared_test

import (
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
)

const term = 10 * time.Second

// takeOver opens the store on a drive as its writer, a time after every rig's clock starts.
func takeOver(t *testing.T, drive *simkv.Device, after time.Duration, claimed bool) (*parttest.Rig, *shared.Tenure, error) {
	r := parttest.Join(t, parttest.Options{Drive: drive, Shared: true})
	r.Clock.Advance(after)
	tenure := shared.NewTenure(shared.TenureConfig{Device: r.Drive, Origin: r.Origin, Clock: r.Clock, Term: term, Claimed: claimed})
	head, m := r.Newest()
	_, _, err := tenure.TakeOver(shared.Takeover{Head: head, Manifest: m, Manifests: r.Manifests, Objects: r.Objects})
	if err == nil {
		r.Replayer.Fence = true
		r.Load()
		r.Inside(r.Catalog.BeginEpoch)
	}
	return r, tenure, err
}

func TestWhenATakeoverIsFair(t *testing.T) {
	for name, c := range map[string]struct {
		after          time.Duration
		claimed, ended bool
		want           error
	}{
		"the lease holds":      {after: term - time.Second, want: device.ErrLocked},
		"it has run out":       {after: term},
		"it was given up":      {ended: true},
		"the claim has passed": {claimed: true},
	} {
		t.Run(name, func(t *testing.T) {
			r, tenure, err := takeOver(t, nil, 0, c.claimed)
			r.Must(err)
			if c.ended {
				r.Must(tenure.End())
			}
			_, _, err = takeOver(t, r.Drive, c.after, c.claimed)
			r.MustFail(err, c.want)
		})
	}
}

func TestAFencedWriterMakesNothingDurableWhateverItsClockSays(t *testing.T) {
	old, tenure, err := takeOver(t, nil, 0, false)
	old.Must(err)
	old.Put("synced", "x")
	old.Must(old.Commits.Sync())
	next, _, err := takeOver(t, old.Drive, term, false)
	old.Must(err)
	next.Has("synced", "x")

	old.Must(tenure.Check())
	old.Put("too late", "x")
	old.MustFail(old.Commits.Sync(), storeerr.ErrFenced)
	old.MustFail(old.Catalog.Do(old.Catalog.WriteManifest), storeerr.ErrFenced)
	old.Clock.Advance(term)
	old.MustFail(tenure.Check(), storeerr.ErrFenced)
	parttest.Equal(t, "fenced", tenure.Fenced(), true)
}

func follow(writer *parttest.Rig) (*parttest.Rig, *shared.Follower) {
	r := parttest.Join(writer.T, writer.Options)
	f := shared.NewFollower(shared.FollowerConfig{
		Device: r.Drive, Layout: r.Super.Layout, Store: r.Origin.Store, Objects: r.Objects, Index: r.Index, Catalog: r.Catalog,
		States: r.States, Replayer: r.Replayer, Clock: r.Clock, Term: time.Hour, Report: func(_ string, err error) { r.Must(err) },
	})
	r.Must(f.Refresh())
	return r, f
}

func TestAReplicaFollowsTheLogAndTheManifests(t *testing.T) {
	writer := parttest.Start(t, parttest.Options{Shared: true})
	replica, follower := follow(writer)
	// The second round outgrows the replica's table.
	for _, keys := range []int{3, 200} {
		writer.PutAll(keys, keys)
		writer.Must(writer.Commits.Sync())
		replica.Has(parttest.Key(keys-1), parttest.Absent)
		replica.Must(follower.Refresh())
		replica.HasAll(keys, keys)
	}
	writer.Delete(parttest.Key(0))
	writer.Fold()
	replica.Must(follower.Refresh())
	replica.Has(parttest.Key(0), parttest.Absent)
	replica.Clock.Advance(time.Second)
	parttest.Equal(t, "lag", follower.Lag(), time.Second)
}

func TestAPinHoldsGarbageForALimitedTime(t *testing.T) {
	writer := parttest.Start(t, parttest.Options{Shared: true})
	writer.Put("key", "value")
	writer.Fold()
	replica, _ := follow(writer)
	writer.Delete("key")
	writer.Fold()
	collect(writer)
	replica.Has("key", "value")

	writer.Clock.Advance(parttest.ReplicaHold)
	collect(writer)
	_, err := query.Get(replica.Queries, []byte("key"))
	replica.MustFail(shared.ExplainStale(replica.Drive, 0, replica.States.Current(), err), storeerr.ErrStale)
	replica.MustFail(err, record.ErrMissing)
}

func collect(r *parttest.Rig) {
	r.Inside(func() error {
		_, err := r.Collector.Recount()
		r.Must(err)
		r.Collector.DropDeadStretches()
		return r.Catalog.Persist()
	})
}
