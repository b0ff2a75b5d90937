package shared_test

import (
	"errors"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
)

const keys, size, cut = 100, 50, 40

func member(r *parttest.Rig) *shared.Member {
	return &shared.Member{
		Name: r.Name, Origin: r.Origin, Catalog: r.Catalog, States: r.States, Flusher: r.Flusher, Rotate: r.Commits.Rotate,
		DropDeadStretches: r.Collector.DropDeadStretches,
		Recount:           r.Collector.Recount,
		Sweep:             func() error { return r.Catalog.Do(r.Catalog.BeginEpoch) },
		Close: func() error {
			return r.Catalog.Do(func() error { return errors.Join(r.Catalog.BeginEpoch(), r.Catalog.EndEpoch()) })
		},
	}
}

func load(r *parttest.Rig, name string) *parttest.Rig {
	other := parttest.Join(r.T, parttest.Options{Drive: r.Drive, Name: name, Shared: true})
	other.Load()
	return other
}

func handoversOf(r *parttest.Rig) *shared.Handovers {
	return shared.NewHandovers(shared.HandoversConfig{
		Self: member(r), Family: r.Family,
		Open: func(as shared.Relative) (*shared.Member, error) { return member(load(r, as.Name)), nil },
	})
}

func filled(t *testing.T) *parttest.Rig {
	r := parttest.Start(t, parttest.Options{Shared: true})
	r.PutAll(keys, size)
	r.Fold()
	return r
}

// hasOnly requires that a store has the keys from one number up to another, and refuses the rest.
func hasOnly(r *parttest.Rig, from, to int) {
	r.T.Helper()
	for i := range keys {
		if from <= i && i < to {
			r.Has(parttest.Key(i), parttest.Value(i, size))
		} else {
			r.MustFail(r.TryPut(parttest.Key(i), ""), storeerr.ErrKeyRange)
		}
	}
}

func TestASplitAndAMergeCopyNoValue(t *testing.T) {
	r := filled(t)
	packs, h := r.Records(record.Log), handoversOf(r)
	r.Must(h.Split([]byte(parttest.Key(cut)), "child"))
	hasOnly(r, 0, cut)
	hasOnly(load(r, "child"), cut, keys)
	r.Must(h.Merge("child"))
	hasOnly(r, 0, keys)
	stores, err := r.Family.List()
	r.Must(err)
	parttest.Equal(t, "stores", len(stores), 1)
	parttest.Equal(t, "packs", r.Records(record.Log)+r.Records(record.Cold), packs)
}

func TestASplitThatFailsGivesItsKeysBack(t *testing.T) {
	r := filled(t)
	heal := r.FailWrites(record.Manifest, parttest.ErrInjected)
	h := shared.NewHandovers(shared.HandoversConfig{
		Self: member(r), Family: r.Family,
		Open: func(as shared.Relative) (*shared.Member, error) {
			child := member(load(r, as.Name))
			child.Sweep = func() error { return nil } // so that the first manifest to fail is the parent's
			return child, nil
		},
	})
	r.MustFail(h.Split([]byte(parttest.Key(cut)), "child"), parttest.ErrInjected)
	heal()
	hasOnly(r, 0, keys)
	r.Must(handoversOf(r).Split([]byte(parttest.Key(cut)), "child"))
	hasOnly(r, 0, cut)
}

func TestTheLastStoreToLetGoOfARecordDeletesIt(t *testing.T) {
	r := filled(t)
	h := handoversOf(r)
	r.Must(h.Checkpoint("kept"))
	r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange(nil, nil) }))
	r.Fold()
	collect(r)
	load(r, "kept").HasAll(keys, size)
	r.Must(h.DropCheckpoint("kept"))
	parttest.Equal(t, "packs", r.Records(record.Log), 0)
}

// A store that was opened on a full device has not begun its epoch, and so may still be of format 1.
func TestAHandoverBeginsTheEpochFirst(t *testing.T) {
	r := load(filled(t), "")
	r.Must(handoversOf(r).Checkpoint("kept"))
	parttest.Equal(t, "begun", r.Catalog.Begun(), true)
}
