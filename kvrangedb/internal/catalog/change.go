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
	coldEnd   record.ID
	homeBytes int64
	totals    pack.Totals
	liveBytes []liveChange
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

// AddTotals notes those of values that no call of CountAdded or Flushes accounts for.
func (c *Change) AddTotals(totals pack.Totals) { c.totals.Add(totals, +1) }

// AddStretches notes packs that new entries point into.
func (c *Change) AddStretches(stretches []ledger.Stretch) {
	c.stretches = append(c.stretches, stretches...)
}

// NextCold returns the first cold pack that the change may write.
func (c *Change) NextCold() record.ID { return c.coldEnd }

// WroteCold notes that the cold packs before end were written, or tried.
func (c *Change) WroteCold(end record.ID) { c.coldEnd = end }

// Flushes notes that the change adds t, the oldest immutable table, to the index.
func (c *Change) Flushes(t *logtable.Table) {
	c.flushed = t
	c.homeBytes += t.HomeBytes()
	c.AddTotals(t.Totals())
	c.AddStretches(t.Coverage().Stretches)
}

// Apply has fill make a change, and shows the result to readers. After an error nothing has changed.
func (c *Catalog) Apply(fill func(*Change) error) error {
	c.AssertInside()
	objects := c.config.Objects
	objectsFrom, coldFrom := objects.Next(), c.coldEnd
	change := &Change{coldEnd: coldFrom}
	change.Edit = c.Index().Edit(change.CountDropped)
	var version index.Version
	var obsolete []record.Ref
	err := fill(change)
	if err == nil {
		version, obsolete, err = change.Finish()
	}
	c.coldEnd = change.coldEnd
	if err != nil {
		change.Discard()
		c.discardUnused(objectsFrom, objects.Next())
		c.discardUnused(coldFrom, c.coldEnd)
		return err
	}
	c.account(change)
	if change.Uncounted() {
		c.logLoss(version)
	}
	c.discardObjects(obsolete, version.Number())
	c.dirty = true
	c.config.States.Publish(func(s *readstate.State) {
		s.Index, s.ColdEnd, s.ObjectEnd = version, c.coldEnd.Number, objects.Next().Number
		if t := change.flushed; t != nil {
			oldest := len(s.Tables) - 1
			invariants.Assert(oldest > 0 && s.Tables[oldest] == t, "tables are flushed in order")
			s.Tables, s.LastTicket = slices.Clone(s.Tables[:oldest]), t.Coverage().LastTicket
		}
	})
	return nil
}

// ApplyAroundDamage is Apply for a change that only adds to the index, which damage cannot prevent. It calls fill again
// for each damaged partition that it learns of.
func (c *Catalog) ApplyAroundDamage(fill func(*Change) error) error {
	for {
		if err := c.Apply(fill); !errors.Is(err, index.ErrNewDamage) {
			return err
		}
	}
}

func (c *Catalog) account(change *Change) {
	if change.Uncounted() {
		c.uncounted++
	}
	joinUpTo := c.config.Sizes.Load().Stretch
	if c.super.Shared {
		joinUpTo = 0 // relatives must agree on where a stretch ends
	}
	for _, s := range change.stretches {
		c.ledger.Add(s, joinUpTo)
	}
	for _, live := range change.liveBytes {
		c.ledger.AddLive(live.id, live.bytes)
	}
	c.homeBytes += change.homeBytes
	c.totals.Add(change.totals, +1)
	if t := change.flushed; t != nil && !t.IsRecovered() {
		c.logStart, c.leftovers.commits = t.LogEnd(), t.Coverage().JournalEnd
	}
}

// logLoss tells of the entries that next has given up.
func (c *Catalog) logLoss(next index.Version) {
	if lost := next.Stats().LostRanges; lost > c.Index().Stats().LostRanges {
		c.config.Logger.Error("gave up index entries that are damaged beyond repair; a check names their keys", "ranges", lost)
	}
}

// DiscardPacks puts packs that the index no longer points into in the trash.
func (c *Catalog) DiscardPacks(packs record.Extent) {
	c.AssertInside()
	c.discard(packs, c.Index().Number())
}

// SetStored notes what is left of the stretch that starts at first.
func (c *Catalog) SetStored(first record.ID, stored int64) {
	c.AssertInside()
	c.ledger.SetStored(first, stored)
	c.dirty = true
}

// ForgetStretch takes out of the ledger a stretch whose packs were all discarded.
func (c *Catalog) ForgetStretch(first record.ID) {
	c.AssertInside()
	c.ledger.Remove(first)
	c.dirty = true
}

// DropDeadStretches discards, unread, the stretches that the index does not point into. It counts their packs.
func (c *Catalog) DropDeadStretches() (packs uint64) {
	var dead []record.Extent
	for s := range c.Ledger().All() {
		if s.Live == 0 {
			dead = append(dead, s.Extent)
		}
	}
	for _, extent := range dead {
		c.DiscardPacks(extent)
		c.ForgetStretch(extent.First)
		packs += uint64(extent.Count)
	}
	return packs
}
