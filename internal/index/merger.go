package index

import (
	"bytes"
	"slices"
)

// Merger is the Cursor over several others. Of entries with one key it gives that of the cursor added first.
// With one cursor left it compares nothing. The zero value is empty.
type Merger struct {
	// Hide, if set, is told of each entry that another hides.
	Hide func(newer, older *Entry)

	cursors []Cursor
	// The cursors that are at an entry, in the order in which those come.
	heads []head
	dir   Direction
	err   error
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

// Len returns the number of cursors.
func (m *Merger) Len() int { return len(m.cursors) }

// Simplest returns the merger's only cursor if it has one, and else the merger.
func (m *Merger) Simplest() Cursor {
	if len(m.cursors) == 1 {
		return m.cursors[0]
	}
	return m
}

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
	h := head{e, Abbreviate(e.Key), rank}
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
		if m.Hide != nil {
			m.Hide(first.entry, m.heads[1].entry)
		}
		m.moved(1, m.cursors[m.heads[1].rank].Step())
	}
	return nil
}
