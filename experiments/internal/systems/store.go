package systems

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/kv"
)

// Store presents an engine as what TableFS runs on. KVRangeDB and WiscKey keep tags in their index. Any other
// engine gets the tag in front of the value, after a byte with its length.
func Store(e Engine) kv.Store {
	switch e := e.(type) {
	case *KVRangeDB:
		if e.packing {
			return e.store
		}
		return unpacked{e.store}
	case *wiscKey:
		return &store{engine: e}
	}
	return &store{engine: e, inline: true}
}

// unpacked overrides the cold marks of TableFS, which would pack even with packing switched off.
type unpacked struct{ kv.Store }

type hotBatch struct{ kv.Batch }

func (s unpacked) NewBatch() kv.Batch     { return &hotBatch{s.Store.NewBatch()} }
func (s unpacked) Apply(b kv.Batch) error { return s.Store.Apply(b.(*hotBatch).Batch) }

func (b *hotBatch) Put(key, value []byte, opts kv.PutOptions) {
	opts.Placement = kv.Hot
	b.Batch.Put(key, value, opts)
}

type store struct {
	engine Engine
	// inline is set if tags are in the values.
	inline bool
}

func (s *store) Sync() error        { return s.engine.Sync() }
func (s *store) Space() kv.Space    { return kv.Space{} }
func (s *store) NewBatch() kv.Batch { return &batch{store: s} }

func (s *store) AppendValue(dst, key []byte) ([]byte, error) {
	err := s.engine.Get(key, dst[len(dst):], func(value []byte) {
		if s.inline {
			value = value[1+value[0]:]
		}
		dst = append(dst, value...)
	})
	return dst, err
}

func (s *store) GetMany(keys [][]byte) ([][]byte, error) {
	values := make([][]byte, len(keys))
	for i, key := range keys {
		if value, err := s.AppendValue([]byte{}, key); err == nil {
			values[i] = value
		} else if !errors.Is(err, ErrNotFound) {
			return nil, err
		}
	}
	return values, nil
}

func (s *store) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	opts.LowerBound, opts.UpperBound = bytes.Clone(opts.LowerBound), bytes.Clone(opts.UpperBound)
	it, err := s.engine.NewIter(opts)
	if err != nil || !s.inline {
		return it, err
	}
	return inlineIterator{it}, nil
}

func (s *store) Apply(b kv.Batch) error {
	own := b.(*batch)
	if own.err != nil {
		return own.err
	}
	return s.engine.Write(own.changes)
}

type inlineIterator struct{ kv.Iterator }

func (it inlineIterator) Tag() []byte {
	value, err := it.Iterator.Value()
	if err != nil {
		return nil
	}
	return value[1 : 1+value[0]]
}

func (it inlineIterator) Value() ([]byte, error) {
	value, err := it.Iterator.Value()
	if err != nil {
		return nil, err
	}
	return value[1+value[0]:], nil
}

type batch struct {
	store   *store
	changes []Change
	// arena holds the changes' bytes. When it grows, the earlier ones keep the old memory.
	arena []byte
	err   error
}

func (b *batch) keep(parts ...[]byte) []byte {
	start := len(b.arena)
	for _, p := range parts {
		b.arena = append(b.arena, p...)
	}
	return slices.Clip(b.arena[start:])
}

func (b *batch) Put(key, value []byte, opts kv.PutOptions) {
	c := Change{Key: b.keep(key)}
	if b.store.inline {
		c.Value = b.keep([]byte{byte(len(opts.Tag))}, opts.Tag, value)
	} else {
		c.Value, c.Tag = b.keep(value), b.keep(opts.Tag)
	}
	b.changes = append(b.changes, c)
}

func (b *batch) Delete(key []byte) {
	b.changes = append(b.changes, Change{Key: b.keep(key), Delete: true})
}

// DeleteRange deletes the keys that are in the range now. TableFS uses it only for contents and extended
// attributes, which the studies do not have, and under a lock that keeps other writers out of the range.
func (b *batch) DeleteRange(start, end []byte) {
	for _, c := range b.changes {
		if bytes.Compare(c.Key, start) >= 0 && (end == nil || bytes.Compare(c.Key, end) < 0) {
			b.Delete(c.Key)
		}
	}
	it, err := b.store.NewIter(kv.IterOptions{LowerBound: start, UpperBound: end, KeysOnly: true})
	if err == nil {
		for ok := it.First(); ok; ok = it.Next() {
			b.Delete(it.Key())
		}
		err = it.Close()
	}
	b.err = errors.Join(b.err, err)
}

func (b *batch) Len() int  { return len(b.changes) }
func (b *batch) Size() int { return len(b.arena) }
func (b *batch) Reset()    { b.changes, b.arena, b.err = b.changes[:0], b.arena[:0], nil }
