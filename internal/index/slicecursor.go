package index

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// sliceCursor walks entries that are in key order.
type sliceCursor struct {
	entries []Entry
	i       int
	dir     Direction
	entry   Entry
}

// NewSliceCursor returns a cursor over entries, which must be in strict key order.
func NewSliceCursor(entries []Entry) Cursor { return &sliceCursor{entries: entries} }

// CompareKey orders an entry against a key, for a binary search.
func CompareKey(e Entry, key []byte) int { return bytes.Compare(e.Key, key) }

func (c *sliceCursor) Seek(key []byte, dir Direction) *Entry {
	c.i, c.dir = len(c.entries), dir
	if key != nil || dir == Forward {
		c.i, _ = slices.BinarySearchFunc(c.entries, key, CompareKey)
	}
	if dir == Forward {
		c.i--
	}
	return c.Step()
}

func (c *sliceCursor) Step() *Entry {
	if c.i += int(c.dir); uint(c.i) >= uint(len(c.entries)) {
		return nil
	}
	const lead = 8
	if ahead := c.i + lead; ahead < len(c.entries) {
		cpu.PrefetchAll(c.entries[ahead].Key) // a memtable's keys lie in the order in which they were written
	}
	c.entry = c.entries[c.i]
	return &c.entry
}

func (c *sliceCursor) Err() error { return nil }
