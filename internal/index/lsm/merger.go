package lsm

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// Merger is the Cursor over several others. Of entries with one key it gives that of the cursor added first.
// With one cursor left it compares nothing. The zero value is empty.
type Merger struct {
	cursors []Cursor
	// The cursors that are at an entry, in the order in which those come.
	heads []head
	dir   Direction
	err   error
	// If set, it is told of each entry that another hides.
	hide func(newer, older *Entry)
}

type head struct {
	entry  *Entry
	abbrev uint64
	rank   int
}

// Reset removes all cursors.
func (m *Merger) Reset() {
	clear(m.cursors)
	m.cursors, m.heads, m.err = m.cursors[:0], m.heads[:0], nil
}

// Add adds a cursor that is older than those already there.
func (m *Merger) Add(c Cursor) { m.cursors = append(m.cursors, c) }

// Seek implements Cursor.
func (m *Merger) Seek(key []byte, dir Direction) *Entry {
	m.heads, m.dir, m.err = m.heads[:0], dir, nil
	for rank, c := range slices.Backward(m.cursors) {
		m.heads = slices.Insert(m.heads, 0, head{rank: rank})
		if m.moved(0, c.Seek(key, dir)); m.err != nil {
			return nil
		}
	}
	return m.top()
}

// Step implements Cursor.
func (m *Merger) Step() *Entry {
	c := m.cursors[m.heads[0].rank]
	e := c.Step()
	if len(m.heads) == 1 && e != nil {
		return e
	}
	m.moved(0, e)
	return m.top()
}

// Err implements Cursor.
func (m *Merger) Err() error { return m.err }

// moved puts heads[i], whose cursor is now at e, back in order.
func (m *Merger) moved(i int, e *Entry) {
	heads := m.heads
	rank := heads[i].rank
	if e == nil {
		m.err = m.cursors[rank].Err()
		m.heads = slices.Delete(heads, i, i+1)
		return
	}
	h := head{e, abbreviate(e.Key), rank}
	if m.dir == Backward {
		h.abbrev = ^h.abbrev
	}
	for ; i+1 < len(heads) && m.before(&heads[i+1], &h); i++ {
		heads[i] = heads[i+1]
	}
	heads[i] = h
}

func (m *Merger) before(a, b *head) bool {
	if a.abbrev != b.abbrev {
		return a.abbrev < b.abbrev
	}
	order := bytes.Compare(a.entry.Key, b.entry.Key) * int(m.dir)
	return order < 0 || order == 0 && a.rank < b.rank
}

// top moves older cursors past the first key, and returns its entry.
func (m *Merger) top() *Entry {
	for m.err == nil && len(m.heads) > 0 {
		first := &m.heads[0]
		if len(m.heads) == 1 || first.abbrev != m.heads[1].abbrev || !bytes.Equal(first.entry.Key, m.heads[1].entry.Key) {
			return first.entry
		}
		if m.hide != nil {
			m.hide(first.entry, m.heads[1].entry)
		}
		m.moved(1, m.cursors[m.heads[1].rank].Step())
	}
	return nil
}

// sliceCursor walks entries that are in key order.
type sliceCursor struct {
	entries []Entry
	i       int
	dir     Direction
	entry   Entry
}

// NewSliceCursor returns a cursor over entries, which must be in strict key order.
func NewSliceCursor(entries []Entry) Cursor { return &sliceCursor{entries: entries} }

func compareKey(e Entry, key []byte) int { return bytes.Compare(e.Key, key) }

func (c *sliceCursor) Seek(key []byte, dir Direction) *Entry {
	c.i, c.dir = len(c.entries), dir
	if key != nil || dir == Forward {
		c.i, _ = slices.BinarySearchFunc(c.entries, key, compareKey)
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
