// Package readstate publishes what readers see, and knows who may still read what.
//
// A reader pins a [State], and nothing that a pinned state can reach is deleted or overwritten on the device.
// Pinning takes no lock: the reader adds to a counter of the state, then checks that the state is still the current
// one. So once a state has been replaced and is seen with no pin, it can never gain one, and maintenance need only
// ask [States.OldReaders] before it destroys anything.
package readstate

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// States is a store's current state, and the older ones that may still be pinned. It is safe for many goroutines.
type States struct {
	current atomic.Pointer[State]
	closed  atomic.Bool

	_ [64]byte // every read loads the fields above

	mu       sync.Mutex
	replaced []*State
}

// New returns the states of a store that has not been loaded yet: it has no table and no index.
func New(origin record.Origin) *States {
	s := new(States)
	s.current.Store(&State{origin: origin, readers: new(tenancy)})
	return s
}

// Current returns the current state, unpinned. Its memory is safe to read, but for its tables, which may be recycled
// after a flush. What it refers to on the device stays only while maintenance is kept out.
func (s *States) Current() *State { return s.current.Load() }

// Publish replaces the current state with a copy that change has edited. Change must not block.
func (s *States) Publish(change func(next *State)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.publish(change)
}

func (s *States) publish(change func(next *State)) {
	old := s.current.Load()
	next := *old
	change(&next)
	next.origin, next.readers = old.origin, new(tenancy)
	s.current.Store(&next)
	s.replaced = append(s.replaced, old)
}

// OldReaders returns the pinned states that are not current.
func (s *States) OldReaders() []*State {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetUnpinned()
	return slices.Clone(s.replaced)
}

func (s *States) forgetUnpinned() {
	s.replaced = slices.DeleteFunc(s.replaced, func(old *State) bool { return !old.readers.any() })
}

// PinOldReaders is OldReaders for a caller that reads their tables, which stay as they are until release.
func (s *States) PinOldReaders() (readers []*State, release func()) {
	const stripe = 0
	s.mu.Lock()
	defer s.mu.Unlock()
	// Nobody has seen these without a pin: that takes the lock, and forgets them.
	s.forgetUnpinned()
	readers = slices.Clone(s.replaced)
	for _, r := range readers {
		r.readers.pins[stripe].Add(1)
	}
	return readers, func() {
		for _, r := range readers {
			r.Unpin(stripe)
		}
	}
}

// Pin returns the current state, which stays pinned until its Unpin is called with the same stripe.
func (s *States) Pin(stripe Stripe) *State {
	for {
		state := s.current.Load()
		state.readers.pins[stripe].Add(1)
		if s.current.Load() == state {
			return state
		}
		state.Unpin(stripe)
	}
}

// Close ends all reading: pins hold nothing from then on, so a reader must ask Closed after it has read.
// It reports whether this was the first call.
func (s *States) Close() (first bool) { return !s.closed.Swap(true) }

// Closed reports whether Close was called.
func (s *States) Closed() bool { return s.closed.Load() }

// OrClosed returns ErrClosed in place of an error that closing the store may have caused.
func (s *States) OrClosed(err error) error {
	if err != nil && s.Closed() {
		return device.ErrClosed
	}
	return err
}
