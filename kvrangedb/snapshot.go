package kvrangedb

import "github.com/kvrangedb/kvr/kvrangedb/internal/query"

// Snapshot is the store as it was at one moment. It is safe for many goroutines. Until it is closed, the space of
// what it can see is not given back.
type Snapshot struct{ at query.Snapshot }

// NewSnapshot returns the store as it is now. It copies nothing.
func (db *DB) NewSnapshot() (*Snapshot, error) {
	s := new(Snapshot)
	if err := s.at.Open(db.queries, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// Get is [DB.Get] as of the snapshot.
func (s *Snapshot) Get(key []byte) ([]byte, error) { return get(&s.at, key) }

// AppendValue is [DB.AppendValue] as of the snapshot.
func (s *Snapshot) AppendValue(dst, key []byte) ([]byte, error) { return appendValue(&s.at, dst, key) }

// GetMany is [DB.GetMany] as of the snapshot.
func (s *Snapshot) GetMany(keys [][]byte) ([][]byte, error) { return getMany(&s.at, keys) }

// NewIter is [DB.NewIter] as of the snapshot. The iterator may outlive the snapshot.
func (s *Snapshot) NewIter(opts *IterOptions) (*Iterator, error) { return newIter(&s.at, opts) }

// Close releases the snapshot. Closing it again does nothing.
func (s *Snapshot) Close() error {
	s.at.Close()
	return nil
}
