package catalog

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Change is one edit of the index, with what it does to the ledger. It takes effect whole or not at all.
type Change struct {
	index.Edit
	// The packs that the new entries are in.
	stretches []ledger.Stretch
	// The cold packs that it has written, or tried to.
	coldFrom, coldEnd record.ID
	homeBytes         int64
	liveBytes         []liveChange
	totals            pack.Totals
	// flushed is the table that the index now has, if any.
	flushed *logtable.Table
}

// liveChange is a change in how much of a pack the index points at.
type liveChange struct {
	id    record.ID
	bytes int64
}

// CountDropped notes that e's value is garbage. The edit does so by itself for what it removes from the index.
func (c *Change) CountDropped(e *index.Entry) { c.count(e, -1) }

// CountAdded notes that a new entry points at a value that no new stretch or flushed table accounts for.
func (c *Change) CountAdded(e *index.Entry) { c.count(e, +1) }

func (c *Change) count(e *index.Entry, sign int64) {
	l := values.Locate(e)
	c.totals.Add(l.Totals(e.Key), sign)
	switch l.Place {
	case pack.Nowhere, pack.InIndex:
	case pack.AtHome:
		c.homeBytes += sign * int64(l.Length)
	case pack.InPack:
		c.liveBytes = append(c.liveBytes, liveChange{l.ID, sign * int64(l.Length)})
	}
}

// AddTotals notes those of values that no call of CountAdded, and no flushed table, accounts for.
func (c *Change) AddTotals(totals pack.Totals) { c.totals.Add(totals, +1) }

// AddStretches notes packs that new entries point into.
func (c *Change) AddStretches(stretches []ledger.Stretch) {
	c.stretches = append(c.stretches, stretches...)
}

// NextCold returns the first cold pack that the change may write.
func (c *Change) NextCold() record.ID { return c.coldEnd }

// WroteCold notes that the cold packs before end were written, or tried.
func (c *Change) WroteCold(end record.ID) { c.coldEnd = end }

// flushes notes that the change adds t to the index.
func (c *Change) flushes(t *logtable.Table) {
	c.flushed = t
	c.homeBytes += t.HomeBytes()
	c.AddTotals(t.Totals())
	c.AddStretches(t.Coverage().Stretches)
}

// Apply has fill make a change of the newest version, and shows the result to readers. After an error nothing has
// changed. Flushes wait for it, so it is for what cannot be rebased: all else goes through a [Pick].
func (c *Catalog) Apply(fill func(*Change) error) error {
	c.AssertInside()
	c.editing.Lock()
	defer c.editing.Unlock()
	change := c.begin(c.Index())
	return c.end(change, fill(change))
}

// Flush is Apply for the change that adds t, the oldest immutable table, to the index. It is called inside Flushing or
// Do, and calls add again for each damaged partition that it learns of.
func (c *Catalog) Flush(t *logtable.Table, add func(*Change) error) error {
	c.AssertFlushing()
	c.editing.Lock()
	defer c.editing.Unlock()
	return aroundDamage(func() error {
		change := c.begin(c.Index())
		if base := c.pickedIndex(); base != nil {
			change.Above(base)
		}
		change.flushes(t)
		return c.end(change, add(change))
	})
}

// aroundDamage repeats a change that only adds to the index, which damage cannot prevent once it is known.
func aroundDamage(apply func() error) error {
	for {
		if err := apply(); !errors.Is(err, index.ErrNewDamage) {
			return err
		}
	}
}

// begin starts a change of a version. Until it ends, manifests list its objects.
func (c *Catalog) begin(version index.Version) *Change {
	change := new(Change)
	change.Edit = version.Edit(change.CountDropped)
	c.mu.Lock()
	defer c.mu.Unlock()
	change.coldFrom, change.coldEnd = c.coldEnd, c.coldEnd
	c.drafts = append(c.drafts, change.Objects())
	return change
}

// end installs a change of the newest version, and needs editing for that. After a failure it discards the change.
func (c *Catalog) end(change *Change, failure error) error {
	var version index.Version
	var obsolete []record.Ref
	if failure == nil {
		version, obsolete, failure = change.Finish()
	}
	if failure != nil {
		change.Discard()
	}
	c.mu.Lock()
	defer c.unlock()
	c.drafts = slices.DeleteFunc(c.drafts, func(draft *record.Objects) bool { return draft == change.Objects() })
	cold := record.Extent{First: change.coldFrom, Count: uint32(change.coldEnd.Number - change.coldFrom.Number)}
	if cold.Count > 0 {
		c.coldEnd = change.coldEnd
	}
	if failure != nil {
		c.discardUnused(append(change.Objects().Written(), cold))
		return failure
	}
	c.account(change)
	if change.Uncounted() {
		c.logLoss(version)
	}
	c.discardObjects(obsolete, version.Number())
	c.dirty = true
	c.config.States.Publish(func(s *readstate.State) {
		s.Index, s.ColdEnd, s.ObjectEnd = version, c.coldEnd.Number, c.config.Objects.Next().Number
		if t := change.flushed; t != nil {
			oldest := len(s.Tables) - 1
			invariants.Assert(oldest > 0 && s.Tables[oldest] == t, "tables are flushed in order")
			s.Tables, s.LastTicket = slices.Clone(s.Tables[:oldest]), t.Coverage().LastTicket
		}
	})
	return nil
}

func (c *Catalog) account(change *Change) {
	if change.Uncounted() {
		c.uncounted++
	}
	joinUpTo := c.config.Sizes.Load().Stretch
	// Relatives must agree on where a stretch ends, and a job may be collecting the one that would grow.
	if c.super.Shared || c.pick != nil {
		joinUpTo = 0
	}
	for _, s := range change.stretches {
		c.ledger.Add(s, joinUpTo)
	}
	for _, live := range change.liveBytes {
		c.ledger.AddLive(live.id, live.bytes)
	}
	c.homeBytes += change.homeBytes
	c.totals.Add(change.totals, +1)
	t := change.flushed
	if t == nil {
		return
	}
	c.flushed++
	if !t.IsRecovered() {
		c.logStart, c.leftovers.commits = t.LogEnd(), t.Coverage().JournalEnd
	}
}

// logLoss tells of the entries that next has given up.
func (c *Catalog) logLoss(next index.Version) {
	if lost := next.Stats().LostRanges; lost > c.Index().Stats().LostRanges {
		c.config.Logger.Error("gave up index entries that are damaged beyond repair; a check names their keys", "ranges", lost)
	}
}
