// Package flush adds immutable memtables to the index, and compacts the index.
//
// Tables are flushed oldest first, each only once the device has its log. So the index always has a prefix of the
// commits, and the flush before a manifest makes every value that it points at durable.
package flush

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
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
		err := f.flush(t)
		if storeerr.IsDamage(err) {
			// The second time, a damaged partition is only added to.
			err = f.flush(t)
		}
		if err := errors.Join(err, f.config.Catalog.PersistIfTight()); err != nil {
			return did, err
		}
		did = true
	}
	return did, nil
}

func (f *Flusher) flush(t *logtable.Table) error {
	if !t.IsRecovered() {
		if err := f.config.Log.Store(t.LogEnd()); err != nil {
			return err
		}
	}
	ranges, err := f.deleteAhead(t.Snapshot().Ranges())
	if err != nil {
		return err
	}
	err = f.config.Catalog.Apply(func(c *catalog.Change) error {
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

// deleteAhead applies the oldest table's range deletes to the index a step at a time, and returns what is left for
// the last step. All at once, their tombstones could take more room than a full device has. Readers see no change,
// as the table hides those keys already, and its log is durable before any manifest that has the steps.
func (f *Flusher) deleteAhead(ranges []index.Range) ([]index.Range, error) {
	cat := f.config.Catalog
	for {
		now, later := cat.Index().FirstStep(ranges)
		if len(later) == 0 {
			return now, nil
		}
		err := cat.Apply(func(c *catalog.Change) error { return c.Add(slices.Values([]index.Entry{}), now) })
		if err := errors.Join(err, cat.PersistIfTight()); err != nil {
			return nil, err
		}
		ranges = later
	}
}

// CompactIndex takes a step of compaction, and reports whether there may be more to do.
func (f *Flusher) CompactIndex(urge index.Urge) (more bool, err error) {
	cat := f.config.Catalog
	if !cat.Index().NeedsCompaction(urge) {
		return false, nil
	}
	if err := cat.Apply(func(c *catalog.Change) error { return c.Compact(urge) }); err != nil {
		// The next step passes over the damage.
		return storeerr.IsDamage(err), err
	}
	return true, cat.PersistIfTight()
}
