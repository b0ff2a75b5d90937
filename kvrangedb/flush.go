package kvrangedb

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
)

// change is one edit of the index, with what it does to the ledger. It takes effect whole or not at all.
type change struct {
	*lsm.Edit
	// The packs that the new entries are in, and the length of the entries that they have at their homes.
	stretches []ledger.Stretch
	homeBytes int64
	liveBytes []liveChange
	// flushed is the table that the index now has, if any.
	flushed *table
}

// liveChange is a change in how much of a pack the index points at.
type liveChange struct {
	id    record.ID
	bytes int64
}

func (c *change) drop(e *lsm.Entry) {
	switch l := locate(e); {
	case e.Flags&lsm.Deleted != 0:
	case e.Flags&lsm.Direct != 0:
		c.homeBytes -= int64(l.Length)
	default:
		c.liveBytes = append(c.liveBytes, liveChange{l.ID, -int64(l.Length)})
	}
}

// changeIndex makes and publishes the next version of the index.
func (db *DB) changeIndex(fill func(*change) error) error {
	w := &db.work
	objectsFrom, coldFrom := db.objects.Next(), w.coldEnd
	c := new(change)
	c.Edit = db.current.Load().index.Edit(c.drop)
	var version *lsm.Version
	var obsolete []record.Ref
	err := fill(c)
	if err == nil {
		version, obsolete, err = c.Finish()
	}
	if err != nil {
		c.Discard()
		db.discardBetween(objectsFrom, db.objects.Next())
		db.discardBetween(coldFrom, w.coldEnd)
		return err
	}

	joinUpTo := db.sizes.stretch
	if db.super.Shared {
		joinUpTo = 0 // relatives must agree on where a stretch ends
	}
	for _, s := range c.stretches {
		w.ledger.Add(s, joinUpTo)
	}
	for _, live := range c.liveBytes {
		w.ledger.AddLive(live.id, live.bytes)
	}
	w.homeBytes += c.homeBytes
	db.discardObjects(obsolete, version.Number())
	w.dirty = true

	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	db.publish(func(s *state) {
		s.index, s.coldEnd, s.objectEnd = version, w.coldEnd.Number, db.objects.Next().Number
		if c.flushed != nil {
			s.tables, s.lastTicket = slices.Clone(s.tables[:len(s.tables)-1]), c.flushed.lastTicket
			db.commits.spent = c.flushed
		}
	})
	return nil
}

// flushSealed adds to the index the tables that are sealed by now, oldest first.
func (db *DB) flushSealed(goal) (did bool, err error) {
	for _, t := range slices.Backward(db.current.Load().tables[1:]) {
		if err = db.flush(t); isDamage(err) {
			// The second time, a damaged partition is only added to.
			err = db.flush(t)
		}
		if err = errors.Join(err, db.settleIfCostly()); err != nil {
			return did, err
		}
		did = true
	}
	return did, nil
}

func (db *DB) flush(t *table) error {
	w := &db.work
	if !t.replayed {
		if err := db.log.Store(t.logEnd.Load()); err != nil {
			return err
		}
	}
	ranges, err := db.deleteAhead(t.View().Ranges())
	if err != nil {
		return err
	}
	err = db.changeIndex(func(c *change) error {
		c.flushed, c.stretches, c.homeBytes = t, t.stretches, t.homeBytes
		return c.Add(t.Survivors(&w.sortSpace, c.drop), ranges)
	})
	if err != nil {
		return err
	}
	if t.replayed {
		w.closedLogs = w.closedLogs[1:]
	} else {
		w.logStart = t.logEnd.Load()
	}
	db.meters.flushes.Add(1)
	return nil
}

// deleteAhead applies the oldest table's range deletes to the index a step at a time, and returns what is left for
// the last step. All at once, their tombstones could take more room than a full device has. Readers see no change,
// as the table hides those keys already, and its log is durable before any manifest that has the steps.
func (db *DB) deleteAhead(ranges []lsm.Range) ([]lsm.Range, error) {
	for {
		now, later := db.current.Load().index.FirstStep(ranges)
		if len(later) == 0 {
			return now, nil
		}
		err := db.changeIndex(func(c *change) error { return c.Add(slices.Values([]lsm.Entry{}), now) })
		if err = errors.Join(err, db.settleIfCostly()); err != nil {
			return nil, err
		}
		ranges = later
	}
}

func (db *DB) compactIndex(g goal) (did bool, err error) {
	if !db.current.Load().index.NeedsCompaction(g.urge) {
		return false, nil
	}
	if err := db.changeIndex(func(c *change) error { return c.Compact(g.urge) }); err != nil {
		return isDamage(err), err
	}
	return true, db.settleIfCostly()
}
