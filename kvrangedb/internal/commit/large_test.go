package commit_test

import (
	"testing"
	"testing/synctest"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

const largeKeys, largeValueSize = 200, 200

func fillLarge(b *commit.Batch) {
	for i := range largeKeys {
		b.Put([]byte(parttest.Key(i)), []byte(parttest.Value(i, largeValueSize)), nil, homes.Auto)
	}
	b.Put([]byte("long"), []byte(parttest.Value(0, 100*parttest.PackSize)), nil, homes.Cold)
}

func TestALargeCommitStreamsThroughTheLog(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	backlog := 0
	r.Drive.SetHook(func(simkv.Command) simkv.Fault {
		backlog = max(backlog, r.Commits.Log().Backlog())
		return simkv.Fault{}
	})
	r.Must(r.Commit(nil, fillLarge))
	if backlog == 0 || backlog > r.Drive.Limits().MaxValue {
		t.Errorf("%d bytes waited for the device, which is not one record", backlog)
	}
	r.HasAll(largeKeys, largeValueSize)
}

func TestAStreamingCommitIsWholeOrAbsent(t *testing.T) {
	for _, cutPower := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := parttest.Start(t, parttest.Options{})
			r.Put("before", "x")
			stores, resume := 0, make(chan struct{})
			r.Drive.SetHook(func(c simkv.Command) simkv.Fault {
				if c.Op != simkv.OpStore {
					return simkv.Fault{}
				}
				if stores++; stores == largeKeys/4 {
					<-resume
				}
				return simkv.Fault{}
			})
			done := make(chan error, 2)
			go func() { done <- r.Commit(nil, fillLarge) }()
			synctest.Wait()
			go func() { done <- r.TryPut(parttest.Key(largeKeys-1), "later") }()
			synctest.Wait()
			parttest.Equal(t, "commits while one streams", r.Commits.Counts().Commits, 1)
			r.Has(parttest.Key(0), parttest.Absent)
			if cutPower {
				next := parttest.Start(t, r.CutPower(true))
				next.Has("before", "x")
				next.Has(parttest.Key(0), parttest.Absent)
				close(resume)
				<-done
				<-done
				return
			}
			close(resume)
			r.Must(<-done)
			r.Must(<-done)
			r.HasAll(largeKeys-1, largeValueSize)
			r.Has(parttest.Key(largeKeys-1), "later")
		})
	}
}
