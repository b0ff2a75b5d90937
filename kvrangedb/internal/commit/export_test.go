package commit

import "github.com/kvrangedb/kvr/internal/base/clock"

// HistoryLen returns how many tables are kept for open transactions.
func (c *Committer) HistoryLen() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.history.tables)
}

// SetClock replaces the clock by which commits pause.
func (c *Committer) SetClock(to clock.Clock) { c.config.Clock = to }
