package readstate

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// Moment is the store as it was after some commit: a pinned state, and how much its tables held.
// It keeps its memory from one use to the next.
type Moment struct {
	state  *State
	stripe Stripe
	tables []memtable.Snapshot
}

// Take makes m the store as it is now, until Release.
func (m *Moment) Take(states *States, stripe Stripe) error {
	if states.Closed() {
		return device.ErrClosed
	}
	for {
		m.state, m.stripe, m.tables = states.Pin(stripe), stripe, m.tables[:0]
		for _, t := range m.state.Tables {
			m.tables = append(m.tables, t.Snapshot())
		}
		// The moment must not have a commit that came after its state was replaced.
		if states.Current() == m.state {
			return nil
		}
		m.Unpin()
	}
}

// Share makes m a second pin of the moment that from has. It uses the same stripe, so that OldReaders cannot miss
// both pins as it looks at one stripe after another.
func (m *Moment) Share(from *Moment) {
	from.state.readers.pins[from.stripe].Add(1)
	m.state, m.stripe, m.tables = from.state, from.stripe, append(m.tables[:0], from.tables...)
}

// Unpin gives up the pin, and leaves m as it is, for those who are sharing it just now.
func (m *Moment) Unpin() { m.state.Unpin(m.stripe) }

// Release gives up the pin, and empties m.
func (m *Moment) Release() {
	m.Unpin()
	clear(m.tables)
	m.state = nil
}

// State returns the pinned state.
func (m *Moment) State() *State { return m.state }

// Tables returns what the state's tables held, newest first.
func (m *Moment) Tables() []memtable.Snapshot { return m.tables }

// InTables fills in the newest entry that the tables have for key, and reports whether there is one.
func (m *Moment) InTables(key []byte, e *index.Entry) bool {
	hash := memtable.Hash(key)
	for i := range m.tables {
		if m.tables[i].Get(hash, key, e) {
			return true
		}
	}
	return false
}
