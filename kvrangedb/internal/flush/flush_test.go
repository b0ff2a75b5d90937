package flush_test

import (
	"cmp"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

func flushImmutable(r *parttest.Rig) error {
	return r.Catalog.Do(func() error {
		_, err := r.Flusher.FlushImmutable()
		return err
	})
}

func TestTablesAreFlushedOldestFirst(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	for _, value := range []string{"first", "second", "third"} {
		r.Put("key", value)
		r.Commits.Rotate()
	}
	r.Put("active", "x")
	r.Must(flushImmutable(r))
	parttest.Equal(t, "flushes", r.Flusher.Count(), 3)
	parttest.Equal(t, "tables left", len(r.States.Current().Tables), 1)
	parttest.Equal(t, "the active table's key is in the index", r.Entry("active").Key != nil, false)
	r.Has("key", "third")
}

func TestAFlushThatFailsKeepsItsTable(t *testing.T) {
	const keys, size = 200, 10
	// The first is the table's log, which the device must have before the index points into it.
	for _, kind := range []record.Kind{record.Log, record.Object} {
		r := parttest.Start(t, parttest.Options{})
		r.PutAll(keys, size)
		heal := r.FailWrites(kind, parttest.ErrInjected)
		r.Commits.Rotate()
		r.MustFail(flushImmutable(r), parttest.ErrInjected)
		parttest.Equal(t, "entries in the index", r.Catalog.Index().Stats().Entries, 0)
		r.HasAll(keys, size)
		heal()
		r.Must(flushImmutable(r))
		r.Inside(r.Catalog.Persist)
		parttest.Start(t, r.CutPower(false)).HasAll(keys, size)
	}
}

func TestARangeDeleteHidesOnlyWhatCameBeforeIt(t *testing.T) {
	const keys, size = 3000, 1
	r := parttest.Start(t, parttest.Options{})
	r.PutAll(keys, size)
	r.Fold()
	r.Must(r.Commit(nil, func(b *commit.Batch) { b.DeleteRange([]byte(parttest.Key(1)), []byte(parttest.Key(keys-1))) }))
	r.Put(parttest.Key(7), "later")
	r.Flush()
	left := map[int]string{0: parttest.Value(0, size), 7: "later", keys - 1: parttest.Value(keys-1, size)}
	for i := range keys {
		r.Has(parttest.Key(i), cmp.Or(left[i], parttest.Absent))
	}
}

func TestAFlushPersistsOnlyOnATightDevice(t *testing.T) {
	for tight, want := range map[bool]uint64{false: 0, true: 1} {
		r := parttest.Start(t, parttest.Options{})
		r.PutAll(200, 1)
		r.Fold()
		r.PutAll(200, 2)
		r.Tight = tight
		before := r.Catalog.Figures().Manifests
		r.Flush()
		r.Inside(func() error {
			_, err := r.Flusher.CompactIndex(index.Rewrite)
			return err
		})
		parttest.Equal(t, "manifests, if any", min(1, r.Catalog.Figures().Manifests-before), want)
	}
}
