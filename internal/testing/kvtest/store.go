// Package kvtest is a kv.Store in memory for tests. It counts its work, and can fail, fill up, fork and be damaged.
package kvtest

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Counts is the work that a Store has done. Changes count only if their batch was applied.
type Counts struct {
	// Gets counts keys looked up, found or not, and IterValues the values read through iterators.
	Gets, Iters, IterValues              int64
	Applies, Puts, Deletes, DeleteRanges int64
	Syncs                                int64
	// BytesRead counts values, and BytesWritten keys, values and tags.
	BytesRead, BytesWritten int64
}

// Store implements kv.Store.
type Store struct {
	mu       sync.Mutex
	rows     *btree.Map[string, row]
	used     int64
	capacity int64
	counts   Counts
	onApply  func() error
}

var _ kv.Store = (*Store)(nil)

// A row never changes once it is in the map, so forks and iterators share it.
type row struct {
	value, tag []byte
	placement  kv.Placement
	damaged    bool
}

func (r row) size(key string) int64 { return int64(len(key) + len(r.value) + len(r.tag)) }

// New returns an empty store with no bound on its size.
func New() *Store { return &Store{rows: new(btree.Map[string, row])} }

// Fork returns, in constant time, an independent store with the same rows: what a crash now would leave.
func (s *Store) Fork() *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Store{rows: s.rows.Copy(), used: s.used, capacity: s.capacity}
}

// OnApply makes each Apply call hook first, with no lock held, and fail unapplied with its error. Nil removes it.
func (s *Store) OnApply(hook func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.onApply = hook
}

// FailNextApply makes the next Apply fail with err. It replaces the hook of OnApply.
func (s *Store) FailNextApply(err error) {
	s.OnApply(func() error {
		s.OnApply(nil)
		return err
	})
}

// SetCapacity bounds the bytes of keys, values and tags, apart from the reserve that kv.Store describes.
func (s *Store) SetCapacity(capacity int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.capacity = capacity
}

// Damage makes reading the value of key give ErrCorrupt until it is overwritten. It reports whether key is present.
func (s *Store) Damage(key []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, ok := s.rows.Get(string(key))
	if ok {
		r.damaged = true
		s.rows.Set(string(key), r)
	}
	return ok
}

// Keys returns every key in order.
func (s *Store) Keys() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rows.Keys()
}

// Placement returns the placement that key was put with.
func (s *Store) Placement(key []byte) (placement kv.Placement, present bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, ok := s.rows.Get(string(key))
	return r.placement, ok
}

// TakeCounts returns the work done since the last call.
func (s *Store) TakeCounts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	counts := s.counts
	s.counts = Counts{}
	return counts
}

// AppendValue implements kv.Store.
func (s *Store) AppendValue(dst, key []byte) ([]byte, error) {
	r, ok := s.get(key)
	if !ok {
		return dst, device.ErrNotFound
	}
	if r.damaged {
		return dst, damageError(key)
	}
	return append(dst, r.value...), nil
}

func (s *Store) get(key []byte) (row, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, ok := s.rows.Get(string(key))
	s.counts.Gets++
	s.counts.BytesRead += int64(len(r.value))
	return r, ok
}

func damageError(key []byte) error { return fmt.Errorf("value of %q: %w", key, device.ErrCorrupt) }

// GetMany implements kv.Store.
func (s *Store) GetMany(keys [][]byte) ([][]byte, error) {
	values := make([][]byte, len(keys))
	for i, key := range keys {
		r, ok := s.get(key)
		if r.damaged {
			return nil, damageError(key)
		}
		if ok {
			values[i] = append([]byte{}, r.value...)
		}
	}
	return values, nil
}

// Sync implements kv.Store.
func (s *Store) Sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counts.Syncs++
	return nil
}

// Space implements kv.Store.
func (s *Store) Space() kv.Space {
	s.mu.Lock()
	defer s.mu.Unlock()
	return kv.Space{Capacity: s.capacity, Used: s.used, Available: max(0, s.capacity-s.used)}
}

// NewIter implements kv.Store.
func (s *Store) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counts.Iters++
	opts.LowerBound, opts.UpperBound = bytes.Clone(opts.LowerBound), bytes.Clone(opts.UpperBound)
	return &iterator{store: s, opts: opts, rows: s.rows.Copy().Iter()}, nil
}
