package kvrangedb

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// stripes is how many ways the counters that every read touches are split, so that readers share no cache line.
const stripes = 8

var lastStripe atomic.Uint32

func nextStripe() int { return int(lastStripe.Add(1) % stripes) }

// state is all that a reader needs. Only its first memtable changes. Nothing that a pinned state can reach is
// deleted or overwritten on the device.
type state struct {
	tables []*table // newest first
	index  *lsm.Version
	// The index has the homes of this epoch up to lastTicket, and refers to no cold pack or object from these ends on.
	lastTicket, coldEnd, objectEnd uint64
	marks                          manifest.Marks
	// bounds is the keys that the store may hold. Only a split narrows them.
	bounds lsm.Range
	// The manifest that a read-only store has its index from, and for a replica where the log after that starts.
	manifest, tail record.ID

	pins *[stripes]pinCount
}

type pinCount struct {
	atomic.Int64
	_ [56]byte
}

// retired is the states that are no longer current, and may still be pinned.
type retired struct {
	mu     sync.Mutex
	states []*state
}

// publish replaces the current state with a changed copy. The caller holds commits.mu.
func (db *DB) publish(change func(*state)) {
	old := db.current.Load()
	s := *old
	change(&s)
	db.install(&s)
	db.retired.mu.Lock()
	defer db.retired.mu.Unlock()
	db.retired.states = append(db.retired.states, old)
}

func (db *DB) install(s *state) {
	s.pins = new([stripes]pinCount)
	db.current.Store(s)
}

// oldReaders returns the pinned states that are not current. No other retired state can be pinned again.
func (db *DB) oldReaders() []*state {
	db.retired.mu.Lock()
	defer db.retired.mu.Unlock()
	db.retired.states = slices.DeleteFunc(db.retired.states, func(s *state) bool {
		for i := range s.pins {
			if s.pins[i].Load() > 0 {
				return false
			}
		}
		return true
	})
	return slices.Clone(db.retired.states)
}

// mayRead reports whether a reader of s can need record id, which index versions from diedAt on do not.
func (db *DB) mayRead(s *state, id record.ID, diedAt uint64) bool {
	switch {
	case s.index.Number() >= diedAt:
		return false
	case id.Epoch != db.epoch || id.Store != db.store:
		return true
	case id.Kind == record.Log:
		return id.Number < s.tables[0].logEnd.Load()
	case id.Kind == record.Cold:
		return id.Number < s.coldEnd
	}
	return id.Number < s.objectEnd
}

// inIndex reports whether a home's commit is one that s.index has.
func (db *DB) inIndex(s *state, stamp pack.Stamp) bool {
	if stamp.Epoch >= db.epoch {
		return stamp.Epoch == db.epoch && stamp.Ticket <= s.lastTicket
	}
	return !s.marks.LostHome(stamp)
}

func (s *state) bounded() bool { return s.bounds.Start != nil || s.bounds.End != nil }

func (s *state) checkOwns(key []byte) error {
	if s.bounded() && !s.bounds.Contains(key) {
		return fmt.Errorf("%w: %q is not among the %v", ErrKeyRange, key, KeyRange(s.bounds))
	}
	return nil
}

// view is the store as it was after some commit.
type view struct {
	state  *state
	stripe int
	tables []memtable.View
	// The writes of the transaction that the view belongs to, if any.
	own *ownWrites
}

// pinState returns the current state, with one more pin on a stripe.
func (db *DB) pinState(stripe int) *state {
	for {
		s := db.current.Load()
		s.pins[stripe].Add(1)
		if db.current.Load() == s {
			return s
		}
		s.pins[stripe].Add(-1)
	}
}

// pin makes v a view of the store as it is now, until unpin.
func (db *DB) pin(v *view, stripe int) error {
	if db.closed.Load() {
		return ErrClosed
	}
	v.state, v.stripe, v.tables = db.pinState(stripe), stripe, v.tables[:0]
	for _, t := range v.state.tables {
		v.tables = append(v.tables, t.View())
	}
	return nil
}

// share makes v a second pin of the view that from has pinned. It uses the same stripe, so that oldReaders cannot
// miss both pins as it looks at one stripe after another.
func (v *view) share(from *view) {
	from.state.pins[from.stripe].Add(1)
	v.state, v.stripe, v.tables, v.own = from.state, from.stripe, append(v.tables[:0], from.tables...), from.own
}

func (v *view) unpin() {
	v.state.pins[v.stripe].Add(-1)
	clear(v.tables)
	v.state, v.own = nil, nil
}
