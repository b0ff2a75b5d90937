package bundle

import (
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// AppendValue implements kv.Store.
func (s *Store) AppendValue(dst, key []byte) ([]byte, error) {
	if s.waiting.Load() {
		if value, found, err := s.appendWaiting(dst, key); found {
			return value, err
		}
	}
	return s.below.AppendValue(dst, key)
}

// appendWaiting is AppendValue if a bundle has a change of key.
func (s *Store) appendWaiting(dst, key []byte) (value []byte, found bool, err error) {
	hash := hashOf(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range [...]*bundle{s.open, s.ended} {
		switch c := b.find(key, hash); {
		case c == nil:
		case c.deleted:
			return dst, true, device.ErrNotFound
		default:
			return append(dst, b.value(c)...), true, nil
		}
	}
	return nil, false, nil
}

// GetMany implements kv.Store.
func (s *Store) GetMany(keys [][]byte) ([][]byte, error) {
	if err := s.flushIfHas(keys); err != nil {
		return nil, err
	}
	return s.below.GetMany(keys)
}

// AppendMany implements kv.ManyAppender.
func (s *Store) AppendMany(dst, keys [][]byte) error {
	if err := s.flushIfHas(keys); err != nil {
		return err
	}
	return kv.AppendMany(s.below, dst, keys)
}

func (s *Store) flushIfHas(keys [][]byte) error {
	return s.flushIf(func(b *bundle) bool { return slices.ContainsFunc(keys, b.has) })
}

// NewIter implements kv.Store.
func (s *Store) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	if err := s.flushIf(func(b *bundle) bool { return b.meets(opts.LowerBound, opts.UpperBound) }); err != nil {
		return nil, err
	}
	return s.below.NewIter(opts)
}

// flushIf is Flush if a reader needs what a bundle holds.
func (s *Store) flushIf(needs func(*bundle) bool) error {
	if !s.waiting.Load() {
		return nil
	}
	s.mu.Lock()
	needed := s.open != nil && needs(s.open) || s.ended != nil && needs(s.ended)
	s.mu.Unlock()
	if !needed {
		return nil
	}
	return s.Flush()
}
