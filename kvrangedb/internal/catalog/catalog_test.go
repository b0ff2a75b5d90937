package catalog_test

import (
	"errors"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const keys, size = 100, 100

// withDeadPacks returns a rig whose only packs of values are in the trash, and in the durable manifest. It calls
// before while they are still live.
func withDeadPacks(t *testing.T, before func(*parttest.Rig)) (r *parttest.Rig, dead record.ID) {
	r = parttest.Start(t, parttest.Options{})
	r.PutAll(keys, size)
	r.Fold()
	dead = values.Locate(r.Entry(parttest.Key(0))).ID
	before(r)
	r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange(nil, nil) }))
	r.Flush()
	r.Inside(func() error {
		r.Must(r.Catalog.Apply(func(c *catalog.Change) error { return c.Expand() }))
		parttest.Equal(t, "overcounts", r.Catalog.Overcounts(), true)
		recount := r.Catalog.BeginRecount()
		recount.Release() // no entry is left to count
		r.Catalog.FinishRecount(recount)
		r.Catalog.DropDeadStretches()
		return nil
	})
	return r, dead
}

func exists(r *parttest.Rig, id record.ID) bool {
	present, err := r.Drive.Exist(id.Key())
	r.Must(err)
	return present
}

func TestTrashWaitsForADurableManifest(t *testing.T) {
	r, dead := withDeadPacks(t, func(*parttest.Rig) {})
	r.Inside(r.Catalog.EmptyTrash)
	parttest.Equal(t, "kept with no manifest", exists(r, dead), true)
	heal := r.FailWrites(record.Manifest, parttest.ErrInjected)
	r.MustFail(r.Catalog.Do(r.Catalog.Persist), parttest.ErrInjected)
	parttest.Equal(t, "kept after a manifest that failed", exists(r, dead), true)
	heal()
	r.Inside(r.Catalog.Persist)
	parttest.Equal(t, "kept after one that did not", exists(r, dead), false)
	parttest.Equal(t, "live bytes", r.Catalog.Figures().LiveBytes, 0)
}

func TestTrashWaitsForItsReaders(t *testing.T) {
	var snapshot *query.Snapshot
	r, dead := withDeadPacks(t, func(r *parttest.Rig) { snapshot = r.Snapshot() })
	r.Inside(r.Catalog.Persist)
	r.HasIn(snapshot, parttest.Key(0), parttest.Value(0, size))
	snapshot.Close()
	r.Inside(r.Catalog.Persist)
	parttest.Equal(t, "kept with no reader", exists(r, dead), false)
}

func TestACrashLeaksNoTrash(t *testing.T) {
	r, dead := withDeadPacks(t, func(*parttest.Rig) {})
	r.Inside(r.Catalog.WriteManifest)
	r = parttest.Start(t, r.CutPower(false))
	parttest.Equal(t, "kept through the crash", exists(r, dead), true)
	r.Inside(r.Catalog.EmptyTrash)
	parttest.Equal(t, "kept after it", exists(r, dead), false)
}

func TestAChangeThatFailsLeavesNothing(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(keys, size)
	r.Fold()
	state, figures, objects := r.States.Current(), r.Catalog.Figures(), r.Records(record.Object)
	err := r.Catalog.Do(func() error {
		return r.Catalog.Apply(func(c *catalog.Change) error {
			c.Objects().Put([]byte("half done"))
			return errors.Join(c.Replace(index.Range{}, nil), c.Objects().Wait(), parttest.ErrInjected)
		})
	})
	r.MustFail(err, parttest.ErrInjected)
	r.Inside(r.Catalog.EmptyTrash)
	parttest.Equal(t, "state", r.States.Current(), state)
	parttest.Equal(t, "figures", r.Catalog.Figures(), figures)
	parttest.Equal(t, "objects", r.Records(record.Object), objects)
	r.HasAll(keys, size)
}

func TestAManifestIsWrittenOnlyWhenBehind(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.Put("key", "value")
	r.Flush()
	for range 2 {
		r.Inside(r.Catalog.BeginEpoch)
		r.Inside(r.Catalog.Persist)
	}
	parttest.Equal(t, "manifests", r.Catalog.Figures().Manifests, 2)
	_, m := r.Newest()
	parttest.Equal(t, "start of the log", m.LogStart, r.Commits.LogEnd())
	parttest.Equal(t, "clean", m.Clean, false)
	r.Inside(r.Catalog.EndEpoch)
	_, m = r.Newest()
	parttest.Equal(t, "clean at the end", m.Clean, true)
}

func TestOnlyTheWorkOfClosingRunsInAClosedStore(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	r.States.Close()
	piece := func() error { return parttest.ErrInjected }
	r.MustFail(r.Catalog.Do(piece), device.ErrClosed)
	r.MustFail(r.Catalog.DoEvenIfClosed(piece), parttest.ErrInjected)
}
