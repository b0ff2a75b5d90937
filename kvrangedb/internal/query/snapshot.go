package query

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Snapshot is the [Source] that reads a store as it was at one moment. It is safe for many goroutines, unless it has
// own writes.
type Snapshot struct {
	engine *Engine
	moment readstate.Moment
	own    *OwnWrites
	closed atomic.Bool
}

// Open makes s, which is the zero value, the store as it is now, with own on top unless that is nil.
func (s *Snapshot) Open(e *Engine, own *OwnWrites) error {
	s.engine, s.own = e, own
	return s.moment.Take(e.config.States, readstate.NextStripe())
}

// Moment returns what the snapshot has pinned.
func (s *Snapshot) Moment() *readstate.Moment { return &s.moment }

// Closed reports whether Close was called.
func (s *Snapshot) Closed() bool { return s.closed.Load() }

// Err implements Source.
func (s *Snapshot) Err() error {
	if s.Closed() {
		return device.ErrClosed
	}
	return s.engine.Err()
}

func (s *Snapshot) attach(r *reader) error {
	// Pinning first means that either this sees the snapshot closed, or its pin was never the last.
	r.moment.Share(&s.moment)
	if err := s.Err(); err != nil {
		r.moment.Release()
		return err
	}
	r.engine, r.own = s.engine, s.own
	return nil
}

// Close releases the snapshot. Closing it again does nothing.
func (s *Snapshot) Close() {
	if !s.closed.Swap(true) {
		s.moment.Unpin()
	}
}
