// Package flush adds immutable memtables to the index, and compacts the index.
//
// Tables are flushed oldest first, each only once the device has its log. So the index always has a prefix of the
// commits, and the flush before a manifest makes every value that it points at durable.
package flush

import (
	"errors"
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

// Flusher is those two jobs. Each method says in which lane of the catalog it runs.
type Flusher struct {
	config     Config
	count      atomic.Uint64
	lastLogged atomic.Int64
	sortSpace  memtable.SortSpace
}

// New returns a flusher.
func New(config Config) *Flusher { return &Flusher{config: config} }

// Count returns how many tables were flushed.
func (f *Flusher) Count() uint64 { return f.count.Load() }

// LastLogged returns about how many bytes the commits of the table that was flushed last wrote.
func (f *Flusher) LastLogged() int64 { return f.lastLogged.Load() }

// DropSpareMemory lets go of what only makes the next flush cheaper. It runs in the lane for flushes.
func (f *Flusher) DropSpareMemory() {
	f.config.Catalog.AssertFlushing()
	f.sortSpace = memtable.SortSpace{}
}

// maxUnsaved is how many flushed tables the durable manifest may lack. Their logs are replayed after a crash.
const maxUnsaved = 3

// FlushOldest flushes one table, if any is immutable. It runs in the lane for flushes, and leaves the manifest to the
// jobs unless those are slow to write one.
func (f *Flusher) FlushOldest() (did bool, err error) {
	tables := f.config.States.Current().Immutable()
	if len(tables) == 0 {
		return false, nil
	}
	manifestErr := f.config.Catalog.WriteManifestIfBehindBy(maxUnsaved)
	err = f.flush(tables[len(tables)-1])
	return err == nil, errors.Join(manifestErr, err)
}

// FlushImmutable flushes the tables that are immutable by now, and makes room for each on a device that is nearly full.
// It needs both lanes.
func (f *Flusher) FlushImmutable() (did bool, err error) {
	for range f.config.States.Current().Immutable() {
		f.foldIfTight()
		flushed, err := f.FlushOldest()
		did = did || flushed
		if err := errors.Join(err, f.config.Catalog.PersistIfTight()); err != nil {
			return did, err
		}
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
	err := f.config.Catalog.Flush(t, func(c *catalog.Change) error {
		return c.Add(t.Survivors(&f.sortSpace, c.CountDropped), ranges)
	})
	if err != nil {
		return err
	}
	logged := t.HomeBytes()
	for _, s := range t.Coverage().Stretches {
		logged += s.Stored
	}
	f.lastLogged.Store(logged)
	f.config.Flushed(t)
	f.count.Add(1)
	return nil
}

// CompactIndex takes a step of each kind of compaction that is due, and reports whether there may be more to do.
// Damage and range tombstones come first, as either keeps its partition from the rest. It is a job.
func (f *Flusher) CompactIndex(urge index.Urge) (more bool, err error) {
	cat := f.config.Catalog
	var excised, expanded bool
	var exciseErr, expandErr error
	if cat.Index().NeedsExcision() {
		// What is flushed into a partition depends on what it has lost, so flushes wait for this.
		family := cat.Family()
		excised, exciseErr = f.stepped(cat.Apply(func(c *catalog.Change) error { return c.Excise(family.Keys()) }))
	}
	if cat.Index().NeedsExpansion() {
		expanded, expandErr = f.expand()
	}
	folded, foldErr := f.Fold(urge)
	return excised || expanded || folded, errors.Join(exciseErr, expandErr, foldErr)
}

func (f *Flusher) expand() (more bool, err error) {
	return f.stepped(f.besideFlushes(index.Edit.Expand))
}

// Fold is the part of CompactIndex that only makes the index faster or smaller.
func (f *Flusher) Fold(urge index.Urge) (more bool, err error) {
	if !f.config.Catalog.Index().NeedsCompaction(urge) {
		return false, nil
	}
	return f.stepped(f.besideFlushes(func(e index.Edit) error { return e.Compact(urge) }))
}

func (f *Flusher) besideFlushes(edit func(index.Edit) error) error {
	pick := f.config.Catalog.Pick()
	defer pick.Release()
	return pick.Apply(func(c *catalog.Change) error { return edit(c.Edit) })
}

// stepped follows a step that ended with err.
func (f *Flusher) stepped(err error) (more bool, _ error) {
	switch {
	case errors.Is(err, index.ErrNewDamage):
		return true, nil
	case err != nil:
		return false, err
	}
	return true, f.config.Catalog.PersistIfTight()
}
