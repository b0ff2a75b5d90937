package readstate

import (
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// A state's first table goes on taking commits, which a reader that came earlier cannot see. Readers register nowhere, so
// it is not known how far each can see. But a state that was replaced gains no reader. So replacing a pinned state now
// and then, by a copy, gives its readers a limit, and an age.

// tenancy is what is known of the readers of one state.
type tenancy struct {
	pins
	// limit is nil until the state has been replaced, and the committer has said how far it had got.
	limit atomic.Pointer[limit]
	// since is when the state was first seen to be both replaced and pinned. It is under the lock of States.
	since time.Time
}

// limit is the most that a state's readers can see of the commits.
type limit struct {
	logEnd uint64
	table  memtable.Snapshot
}

// LimitReaders says that no reader so far has seen a log record from logEnd on. It is called under the commit lock.
func (s *States) LimitReaders(logEnd uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.partFromReaders() {
		if r.readers.limit.Load() == nil {
			r.readers.limit.Store(&limit{logEnd, r.Tables[0].Snapshot()})
		}
	}
}

// partFromReaders replaces the current state if it is pinned, and returns all that are. It needs mu.
func (s *States) partFromReaders() []*State {
	if s.current.Load().readers.any() {
		s.publish(func(*State) {})
	}
	s.forgetUnpinned()
	return s.replaced
}

// logEnd returns the first record of this epoch's log that no reader of s can see.
func (s *State) logEnd() uint64 {
	end := s.Tables[0].LogEnd()
	if l := s.readers.limit.Load(); l != nil {
		end = min(end, l.logEnd)
	}
	return end
}

// Visible returns the most that a reader of s can see of its i-th table.
func (s *State) Visible(i int) memtable.Snapshot {
	if l := s.readers.limit.Load(); l != nil && i == 0 {
		return l.table
	}
	return s.Tables[i].Snapshot()
}

// Census counts the pins, and returns how long the oldest has been held at least. That falls short by up to the time
// between two calls.
func (s *States) Census(now time.Time) (readers int, oldest time.Duration) {
	if s.Closed() {
		return 0, 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.partFromReaders() {
		if r.readers.since.IsZero() {
			r.readers.since = now
		}
		readers, oldest = readers+r.readers.count(), max(oldest, now.Sub(r.readers.since))
	}
	return readers, oldest
}
