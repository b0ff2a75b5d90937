package commit

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// MaxHistory is how many rotations a transaction can outlast.
const MaxHistory = 16

// Tx is where a transaction began. It conflicts if one of its keys was written since.
type Tx struct {
	// The number of the table that was active, and what that held.
	table uint64
	saw   memtable.Snapshot
}

// history keeps the tables that open transactions must be checked against. It is under the commit lock.
type history struct {
	// How many open transactions began in each table.
	open map[uint64]int
	// The newest tables that are no longer active, oldest first.
	tables []*activeTable
}

func (h *history) remember(t *activeTable) {
	if len(h.open) > 0 {
		h.tables = append(h.tables, t)
		h.tables = slices.Delete(h.tables, 0, max(0, len(h.tables)-MaxHistory))
	}
}

// hasRoom reports whether a rotation that no writer needs may use up some of the history.
func (h *history) hasRoom() bool { return len(h.tables) < MaxHistory/2 }

func (h *history) has(t *logtable.Table) bool {
	return slices.ContainsFunc(h.tables, func(old *activeTable) bool { return old.Table == t })
}

// Begin starts a transaction. It calls takeSnapshot with commits kept out. After nil, the caller must call End.
func (c *Committer) Begin(takeSnapshot func() error) (Tx, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := takeSnapshot(); err != nil {
		return Tx{}, err
	}
	if c.history.open == nil {
		c.history.open = map[uint64]int{}
	}
	c.history.open[c.active.number]++
	return Tx{c.active.number, c.active.Snapshot()}, nil
}

// End forgets a transaction, whether it committed or not.
func (c *Committer) End(tx *Tx) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := &c.history
	h.open[tx.table]--
	if h.open[tx.table] == 0 {
		delete(h.open, tx.table)
	}
	for len(h.tables) > 0 && h.open[h.tables[0].number] == 0 {
		h.tables = slices.Delete(h.tables, 0, 1)
	}
}

// validate looks for a write to one of b's keys that the transaction did not see.
func (c *Committer) validate(tx *Tx, b *Batch) error {
	invariants.AssertHeld(&c.mu, "commit")
	rotations, kept := int(c.active.number-tx.table), c.history.tables
	if rotations > len(kept) {
		return fmt.Errorf("%w: it was open for too long to tell", storeerr.ErrConflict)
	}
	for e := b.entries.Walk(); e.Next(); {
		hash := memtable.Hash(e.Key)
		changed := func(t *activeTable) bool { return t.Changed(tx.saw, hash, e.Key) }
		if changed(c.active) || slices.ContainsFunc(kept[len(kept)-rotations:], changed) {
			return fmt.Errorf("%w: key %q", storeerr.ErrConflict, e.Key)
		}
	}
	return nil
}
