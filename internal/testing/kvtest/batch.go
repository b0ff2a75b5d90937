package kvtest

import (
	"bytes"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

type changeKind uint8

const (
	put changeKind = iota
	deleteKey
	deleteRange
)

type change struct {
	kind     changeKind
	key, end string
	row      row
}

type batch struct {
	changes  []change
	size     int
	putBytes int64
	deletes  bool
}

func (b *batch) add(c change) {
	b.changes = append(b.changes, c)
	b.size += int(c.row.size(c.key)) + len(c.end)
	if c.kind == put {
		b.putBytes += c.row.size(c.key)
	} else {
		b.deletes = true
	}
}

func (b *batch) Put(key, value []byte, opts kv.PutOptions) {
	b.add(change{kind: put, key: string(key), row: row{value: bytes.Clone(value), tag: bytes.Clone(opts.Tag), placement: opts.Placement}})
}

func (b *batch) Delete(key []byte) { b.add(change{kind: deleteKey, key: string(key)}) }

func (b *batch) DeleteRange(start, end []byte) {
	b.add(change{kind: deleteRange, key: string(start), end: string(end)})
}

func (b *batch) Len() int  { return len(b.changes) }
func (b *batch) Size() int { return b.size }
func (b *batch) Reset()    { *b = batch{} }

// NewBatch implements kv.Store.
func (s *Store) NewBatch() kv.Batch { return new(batch) }

// Apply implements kv.Store.
func (s *Store) Apply(staged kv.Batch) error {
	b := staged.(*batch)
	for _, c := range b.changes {
		if c.key == "" || len(c.row.tag) > kv.MaxTagSize {
			return fmt.Errorf("kvtest: key %q with a tag of %d bytes is out of range", c.key, len(c.row.tag))
		}
	}
	s.mu.Lock()
	hook := s.onApply
	s.mu.Unlock()
	if hook != nil {
		if err := hook(); err != nil {
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	mayUseReserve := b.deletes && b.putBytes < kv.ReservePuts
	if s.capacity > 0 && b.putBytes > 0 && s.used+b.putBytes > s.capacity && !mayUseReserve {
		return device.ErrNoSpace
	}
	s.counts.Applies++
	s.counts.BytesWritten += int64(b.size)
	for _, c := range b.changes {
		s.applyLocked(c)
	}
	return nil
}

func (s *Store) applyLocked(c change) {
	switch c.kind {
	case put:
		s.counts.Puts++
		s.removeLocked(c.key)
		s.rows.Set(c.key, c.row)
		s.used += c.row.size(c.key)
	case deleteKey:
		s.counts.Deletes++
		s.removeLocked(c.key)
	case deleteRange:
		s.counts.DeleteRanges++
		var doomed []string
		s.rows.Ascend(c.key, func(key string, _ row) bool {
			if key < c.end {
				doomed = append(doomed, key)
			}
			return key < c.end
		})
		for _, key := range doomed {
			s.removeLocked(key)
		}
	}
}

func (s *Store) removeLocked(key string) {
	if old, ok := s.rows.Delete(key); ok {
		s.used -= old.size(key)
	}
}
