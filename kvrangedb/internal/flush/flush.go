// Package flush adds immutable memtables to the index, and compacts the index.
//
// Tables are flushed oldest first, each only once the device has its log. So the index always has a prefix of the
// commits, and the flush before a manifest makes every value that it points at durable.
package flush

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Config is what a flusher is made with.
type Config struct {
	Catalog *catalog.Catalog
	States  *readstate.States
	Log     *commitlog.Log
	// Tight reports whether the device is nearly full.
	Tight func() bool
	// Flushed hears of each table that the current state no longer has.
	Flushed func(*logtable.Table)
}

// Flusher is those two jobs. But for Count, its methods run inside the catalog.
type Flusher struct {
	config    Config
	count     atomic.Uint64
	sortSpace memtable.SortSpace
}

// New returns a flusher.
func New(config Config) *Flusher { return &Flusher{config: config} }

// Count returns how many tables were flushed.
func (f *Flusher) Count() uint64 { return f.count.Load() }

// DropSpareMemory lets go of what only makes the next flush cheaper.
func (f *Flusher) DropSpareMemory() {
	f.config.Catalog.AssertInside()
	f.sortSpace = memtable.SortSpace{}
}

// FlushImmutable flushes the tables that are immutable by now.
func (f *Flusher) FlushImmutable() (did bool, err error) {
	for _, t := range slices.Backward(f.config.States.Current().Immutable()) {
		f.foldIfTight()
		if err := errors.Join(f.flush(t), f.config.Catalog.PersistIfTight()); err != nil {
			return did, err
		}
		did = true
	}
	return did, nil
}

// foldIfTight frees the room that waiting layers take. A flush may add a layer to every partition, which for a few
// scattered keys is far more than their commits were charged. On a full device, several flushes in a row could so
// use up the reserve, and leave none for the compaction that would give it back.
func (f *Flusher) foldIfTight() {
	for f.config.Tight() {
		// The flush is worth trying whatever stops this. If that lasts, the next compaction reports it.
		more, err := f.Fold(index.FoldAll)
		if !more || err != nil {
			return
		}
	}
}

func (f *Flusher) flush(t *logtable.Table) error {
	if !t.IsRecovered() {
		if err := f.config.Log.Store(t.LogEnd()); err != nil {
			return err
		}
	}
	ranges := t.Snapshot().Ranges()
	err := f.config.Catalog.ApplyAroundDamage(func(c *catalog.Change) error {
		c.Flushes(t)
		return c.Add(t.Survivors(&f.sortSpace, c.CountDropped), ranges)
	})
	if err != nil {
		return err
	}
	f.config.Flushed(t)
	f.count.Add(1)
	return nil
}

// CompactIndex takes a step of each kind of compaction that is due, and reports whether there may be more to do.
// Damage and range tombstones come first, as either keeps its partition from the rest.
func (f *Flusher) CompactIndex(urge index.Urge) (more bool, err error) {
	cat := f.config.Catalog
	family := cat.Family()
	excised, exciseErr := f.step(cat.Index().NeedsExcision(), func(e index.Edit) error { return e.Excise(family.Keys()) })
	expanded, expandErr := f.step(cat.Index().NeedsExpansion(), index.Edit.Expand)
	folded, foldErr := f.Fold(urge)
	return excised || expanded || folded, errors.Join(exciseErr, expandErr, foldErr)
}

// Fold is the part of CompactIndex that only makes the index faster or smaller.
func (f *Flusher) Fold(urge index.Urge) (more bool, err error) {
	return f.step(f.config.Catalog.Index().NeedsCompaction(urge), func(e index.Edit) error { return e.Compact(urge) })
}

func (f *Flusher) step(due bool, edit func(index.Edit) error) (more bool, err error) {
	if !due {
		return false, nil
	}
	cat := f.config.Catalog
	err = cat.Apply(func(c *catalog.Change) error { return edit(c.Edit) })
	switch {
	case errors.Is(err, index.ErrNewDamage):
		return true, nil
	case err != nil:
		return false, err
	}
	return true, cat.PersistIfTight()
}
