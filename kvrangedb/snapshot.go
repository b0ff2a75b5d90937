package kvrangedb

import "sync/atomic"

// Snapshot is the store as it was at one moment. It is safe for many goroutines. Until it is closed, the space of
// what it can see is not given back.
type Snapshot struct {
	db     *DB
	view   view
	closed atomic.Bool
}

// NewSnapshot returns the store as it is now. It copies nothing.
func (db *DB) NewSnapshot() (*Snapshot, error) {
	s := &Snapshot{db: db}
	if err := db.pin(&s.view, nextStripe()); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Snapshot) attach(r *reader) error {
	// Pinning first means that either this sees the snapshot closed, or its pin was never the last.
	r.share(&s.view)
	if s.closed.Load() || s.db.closed.Load() {
		r.unpin()
		return ErrClosed
	}
	r.db = s.db
	return nil
}

// Get is [DB.Get] as of the snapshot.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return get(s, nil, key, false) }

// AppendValue is [DB.AppendValue] as of the snapshot.
func (s *Snapshot) AppendValue(dst, key []byte) ([]byte, error) { return get(s, dst, key, true) }

// GetMany is [DB.GetMany] as of the snapshot.
func (s *Snapshot) GetMany(keys [][]byte) ([][]byte, error) { return getMany(s, keys) }

// NewIter is [DB.NewIter] as of the snapshot. The iterator may outlive the snapshot.
func (s *Snapshot) NewIter(opts *IterOptions) (*Iterator, error) { return newIter(s, opts) }

// Close releases the snapshot. Closing it again does nothing.
func (s *Snapshot) Close() error {
	if !s.closed.Swap(true) {
		s.view.state.pins[s.view.stripe].Add(-1)
	}
	return nil
}
