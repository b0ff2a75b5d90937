package commit

import (
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// The tables of one store are sized to fit its budget. But stores share budgets, and readers keep old tables. So a table
// takes more memory only while the budget affords it, and is otherwise rotated before it is full.

const (
	// The tables of all stores together may take one part in this many of their budget.
	tablesShare = 2
	// A table under one part in this many of the usual size may always grow, so that no store flushes crumbs.
	leastTableShare = 64
	// The log's backlog may take one part in this many of the budget.
	backlogShare = 32
)

func (c *Committer) affords(bytes int64) bool {
	return c.config.Memory.Affords(memory.Memtables, bytes, tablesShare)
}

func (c *Committer) activeIsSmall() bool {
	return c.active.logBytes == 0 || c.active.Memory() < c.config.Sizes.Load().Memtable/leastTableShare
}

// findStorage reports whether the active table, which takes b, has the memory for it or was allowed to get that.
func (c *Committer) findStorage(b *Batch) bool {
	t := c.active
	room, entries := t.heldRoom+b.tableRoom, t.heldEntries+b.count
	if t.HasStorageFor(room, entries) {
		return true
	}
	if !c.activeIsSmall() && !c.affords(t.GrowthFor(room, entries)) {
		return false
	}
	t.Grow(room, entries)
	c.chargeTables()
	return true
}

// chargeTables counts every table that is in use, or kept for use.
func (c *Committer) chargeTables() {
	invariants.AssertHeld(&c.mu, "commit")
	var kept []*logtable.Table
	if c.spare != nil {
		kept = append(kept, c.spare)
	}
	for _, t := range c.history.tables {
		kept = append(kept, t.Table)
	}
	c.tables.Set(c.config.States.TableFootprint(kept...))
}

// ChargeTables notices the tables that readers have let go of.
func (c *Committer) ChargeTables() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.chargeTables()
}

// YieldTables is for a store that has gone idle. If other stores are short of memory for tables, it gives up its spare
// one, and has the active one flushed.
func (c *Committer) YieldTables() {
	sizes := c.config.Sizes.Load()
	if c.affords(memtable.WholeFootprint(sizes.Memtable, sizes.MemtableEntries)) {
		return
	}
	c.OfferSpare(nil)
	c.RotateIf(func(Contents) bool { return !c.activeIsSmall() })
}
