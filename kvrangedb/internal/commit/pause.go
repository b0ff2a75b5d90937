package commit

import (
	"math"
	"time"

	"github.com/kvrangedb/kvr/internal/base/invariants"
)

// Writers are slowed in proportion to the debt of maintenance, so that they rarely meet a full stop. Each part of a
// table that they fill adds to a pause, and all who commit while that lasts wait for its end. So the delay comes in
// small pieces, falls on all writers alike, and leaves the processors to maintenance.

const (
	// Tables are a debt from when this many wait for their flush.
	pauseFrom = MaxImmutable - 1
	// A table has this many parts, and one commit pays for at most mostPartsAtOnce.
	parts, mostPartsAtOnce = 256, 16
	// A part costs fullPause at a debt of 1. That rises with the cube of the debt, up to a debt of mostDebt.
	fullPause = 8 * time.Millisecond
	mostDebt  = 1.5
	// A shorter sleep would last about this long anyway, so shorter pauses are added up.
	shortestPause = time.Millisecond
)

// pacer is under the commit lock.
type pacer struct {
	// owed is the pauses that were too short to take.
	owed time.Duration
	// until is the end of the last pause, and zero once that is seen to have passed.
	until time.Time
}

// SetDebt says how far the freeing of garbage is behind, where 1 is as far as it should ever be.
func (c *Committer) SetDebt(debt float64) { c.garbageDebt.Store(math.Float64bits(debt)) }

// Debt returns what SetDebt was last told.
func (c *Committer) Debt() float64 { return math.Float64frombits(c.garbageDebt.Load()) }

// commitsPerTurn take a writer a few milliseconds at most.
const commitsPerTurn = 2048

// turnIsOver reports whether the writer of the last commit should yield its processor, once it has released the lock.
// With more goroutines than processors, the runtime would otherwise stop it after ten milliseconds, as likely as not
// under the lock, and all writers would wait until each of the others had had its turn.
func (c *Committer) turnIsOver() bool {
	return c.counts.Commits%commitsPerTurn == 0 && (c.garbageDebt.Load() != 0 || len(c.config.States.Current().Immutable()) > 0)
}

// mayPause reports whether a commit needs to call pause, while so many tables wait.
func (c *Committer) mayPause(immutable int) bool {
	return immutable >= pauseFrom || c.garbageDebt.Load() != 0 || !c.pacer.until.IsZero()
}

// pause returns how long a commit should wait, which began with the active table filled so far.
func (c *Committer) pause(immutable int, before float64) time.Duration {
	p, after := &c.pacer, c.fill()
	if filled := min(int(after*parts)-int(before*parts), mostPartsAtOnce); filled > 0 {
		// This goes from 0 to 1 as the last two tables fill.
		unflushed := max(0, (float64(immutable-pauseFrom)+after)/2)
		debt := min(max(unflushed, c.Debt()), mostDebt)
		p.owed += time.Duration(float64(filled) * debt * debt * debt * float64(fullPause))
	}
	if p.owed < shortestPause && p.until.IsZero() {
		return 0
	}
	now := c.config.Clock.Now()
	left := max(0, p.until.Sub(now))
	if p.owed >= shortestPause {
		left, p.owed = left+p.owed, 0
	}
	if left == 0 {
		p.until = time.Time{}
		return 0
	}
	p.until = now.Add(left)
	c.countStall(left)
	return left
}

// fill returns how full the active table is, from 0 to 1.
func (c *Committer) fill() float64 {
	t := c.active
	return min(1, max(t.Fill(), float64(t.logBytes)/float64(c.config.Sizes.Load().MemtableLog)))
}

func (c *Committer) countStall(d time.Duration) {
	invariants.AssertHeld(&c.mu, "commit")
	c.counts.Stalls++
	c.counts.StallTime += d
}
