package commit

import (
	"time"

	"github.com/kvrangedb/kvr/internal/base/invariants"
)

const (
	// Writers begin to pause when this many tables wait for their flush.
	pauseFrom = MaxImmutable - 1
	// One commit pauses for each of so many parts of the active table that is filled, up to mostPartsAtOnce.
	parts, mostPartsAtOnce = 128, 8
	longestPause           = 4 * time.Millisecond
)

// pause slows writers down as flushing falls behind, by more and more, so that they rarely meet a full stop.
// A commit has taken the active table from one fill to another.
func pause(immutable int, before, after float64) time.Duration {
	filled := min(int(after*parts)-int(before*parts), mostPartsAtOnce)
	// This goes from 0 to 1 as the last two tables fill.
	lag := (float64(immutable-pauseFrom) + after) / 2
	return time.Duration(float64(filled) * lag * lag * float64(longestPause))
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
