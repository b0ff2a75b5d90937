package commit

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// MaxImmutable is how many tables may wait for their flush before writers have to wait too.
const MaxImmutable = 3

// activeTable is the table that takes commits. It is under the commit lock.
type activeTable struct {
	*logtable.Table
	// number counts the tables of an epoch.
	number   uint64
	logBytes int64
	// The commits that are writing their homes, and the room set aside for them. The table stays active until they
	// are in, and closing keeps new commits out while a rotation waits for that.
	holders, heldRoom, heldEntries int
	closing                        bool
}

func (t *activeTable) hold(b *Batch, sign int) {
	t.holders += sign
	t.heldRoom += sign * b.tableRoom
	t.heldEntries += sign * b.count
}

func (t *activeTable) takes(b *Batch, sizes *sizing.Sizes) bool {
	return !t.closing && t.logBytes < sizes.MemtableLog && t.Fits(t.heldRoom+b.tableRoom, t.heldEntries+b.count)
}

// Behind reports whether so many tables wait for their flush that no other may join them.
func (c *Committer) Behind() bool { return len(c.config.States.Current().Immutable()) >= MaxImmutable }

// makeRoom returns once b fits in the active table. It may release the lock meanwhile.
func (c *Committer) makeRoom(b *Batch) error {
	for !c.config.States.Closed() {
		switch t := c.active; {
		case c.streaming:
			c.awaitStreaming()
		case t.takes(b, c.config.Sizes.Load()) && c.findStorage(b):
			return nil
		case c.Behind():
			if err := c.catchUp(); err != nil {
				return fmt.Errorf("the memtables are full, and cannot be flushed: %w", err)
			}
		case t.holders > 0:
			t.closing = true
			c.awaitHolders()
		default:
			c.rotate(c.wholeTable(b))
		}
	}
	return device.ErrClosed
}

func (c *Committer) catchUp() error {
	c.mu.Unlock()
	start := c.config.Clock.Now()
	err := c.config.CatchUp()
	c.mu.Lock()
	c.countStall(c.config.Clock.Now().Sub(start))
	return err
}

// Rotate makes the active table immutable, unless it is empty, and starts another.
func (c *Committer) Rotate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.active
	for t.holders > 0 {
		t.closing = true
		c.awaitHolders()
	}
	if t == c.active && t.logBytes > 0 {
		c.rotate(c.smallTable())
	}
}

// Contents is what the commits in the active table have written.
type Contents struct {
	LogBytes, HomeBytes int64
	Deletes             int
}

// RotateIf rotates if worthIt says so, unless that would hold writers up or make open transactions conflict.
func (c *Committer) RotateIf(worthIt func(Contents) bool) {
	c.mu.Lock()
	t := c.active
	wanted := worthIt(Contents{t.logBytes, t.HomeBytes(), t.Deletes()})
	harmless := !c.streaming && c.history.hasRoom() && !c.Behind()
	c.mu.Unlock()
	if wanted && harmless {
		c.Rotate()
	}
}

// rotate replaces the active table with the next.
func (c *Committer) rotate(next *logtable.Table) {
	invariants.AssertHeld(&c.mu, "commit")
	old := c.active
	invariants.Assert(old.holders == 0, "a table stays active while it has holders")
	coverage := logtable.Coverage{Stretches: c.log.Cut(c.config.Sizes.Load().Stretch), LastTicket: c.lastTicket}
	if c.config.Journal != nil {
		coverage.JournalEnd = c.config.Journal.Position()
	}
	old.End(c.log.End(), coverage)
	c.active = &activeTable{Table: next, number: old.number + 1}
	c.history.remember(old)
	c.config.States.Publish(func(s *readstate.State) { s.Tables = append([]*logtable.Table{c.active.Table}, s.Tables...) })
	c.chargeTables()
	c.holdersLeft.Broadcast()
	c.config.Rotated()
}

// smallTable returns a table of the usual size, whose memory grows with its contents.
func (c *Committer) smallTable() *logtable.Table {
	sizes := c.config.Sizes.Load()
	return logtable.New(memtable.New(sizes.Memtable, sizes.MemtableEntries))
}

// wholeTable returns the table that follows a full one, and so is likely to fill too. It is larger than usual if b
// needs that.
func (c *Committer) wholeTable(b *Batch) *logtable.Table {
	sizes := c.config.Sizes.Load()
	room, entries := max(b.tableRoom, sizes.Memtable), max(b.count, sizes.MemtableEntries)
	spare := c.spare
	c.spare = nil
	c.chargeTables()
	switch {
	case !c.affords(memtable.WholeFootprint(room, entries)):
		return logtable.New(memtable.New(room, entries))
	case spare != nil && spare.HasSize(room, entries) && !c.inUse(spare):
		return logtable.New(spare.Recycle())
	case c.active.logBytes >= sizes.MemtableLog:
		// Large values fill the log long before the table.
		return logtable.New(memtable.New(room, entries))
	}
	return logtable.New(memtable.NewWhole(room, entries))
}

// inUse reports whether a reader or a transaction still has a table that was flushed.
func (c *Committer) inUse(t *logtable.Table) bool {
	has := func(s *readstate.State) bool { return slices.Contains(s.Tables, t) }
	return c.history.has(t) || slices.ContainsFunc(c.config.States.OldReaders(), has)
}

// OfferSpare says that the current state no longer has t, so that the next table may take its memory.
// Nil takes back the last offer.
func (c *Committer) OfferSpare(t *logtable.Table) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spare = t
	c.chargeTables()
}
