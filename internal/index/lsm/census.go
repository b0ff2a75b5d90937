package lsm

import "github.com/kvrangedb/kvr/internal/index"

// spent reports whether e can go once no older entry lies under it.
func spent(e *index.Entry) bool { return e.Flags&(index.Deleted|index.Stale) == index.Deleted }

// entryOverhead is the most that a block adds to an entry: its offset, its flags and its key's length.
const entryOverhead = 5

// storedSize is what e takes in a block if it has nothing in common with its neighbours.
func storedSize(e *index.Entry) int { return entryOverhead + len(e.Key) + len(e.Payload) }

// census counts entries.
type census struct {
	keys, bytes, direct, stale, deleted int
}

func (c *census) count(e *index.Entry, n int) {
	c.keys += n
	c.bytes += n * storedSize(e)
	if e.Flags&index.Direct != 0 {
		c.direct += n
	}
	if e.Flags&index.Stale != 0 {
		c.stale += n
	}
	if e.Flags&index.Deleted != 0 {
		c.deleted += n
	}
}

// hasHomes reports whether any of the keys may have a home.
func (c *census) hasHomes() bool { return c.direct+c.stale > 0 }

func (c *census) add(other census) {
	c.keys += other.keys
	c.bytes += other.bytes
	c.direct += other.direct
	c.stale += other.stale
	c.deleted += other.deleted
}
