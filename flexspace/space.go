package flexspace

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

var (
	_ io.ReaderAt = (*Space)(nil)
	_ io.WriterAt = (*Space)(nil)
)

// wrap says where err arose. It leaves io.EOF bare, as callers of an io.ReaderAt expect.
func (s *Space) wrap(op string, err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return fmt.Errorf("%s space %q: %w", op, s.id.name, err)
}

// use runs call unless s is closed.
func (s *Space) use(op string, call func() error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return s.wrap(op, kvrangedb.ErrClosed)
	}
	return s.wrap(op, call())
}

func query[T any](s *Space, op string, call func() (T, error)) (result T, err error) {
	err = s.use(op, func() (err error) {
		result, err = call()
		return err
	})
	return result, err
}

func (s *Space) update(op string, change func(*flex.Tx) error) error {
	return s.use(op, func() error {
		b := s.batches.Get().(kv.Batch)
		defer s.batches.Put(b)
		defer s.startReclaim()
		return s.space.Update(b, change)
	})
}

// Size returns the length of the space, holes included.
func (s *Space) Size() (int64, error) { return query(s, "size of", s.space.Size) }

// Allocated returns the size less the holes.
func (s *Space) Allocated() (int64, error) {
	summary, err := query(s, "allocated size of", s.space.Summary)
	return summary.Allocated, err
}

// ReadAt implements io.ReaderAt. Holes read as zeros.
func (s *Space) ReadAt(p []byte, off int64) (int, error) {
	return query(s, "read", func() (int, error) { return s.space.ReadAt(p, off) })
}

// NextData returns the first offset at or after off that is in no hole, or io.EOF if there is none.
// As with lseek, some zeros may count as data.
func (s *Space) NextData(off int64) (int64, error) {
	return query(s, "seek in", func() (int64, error) { return s.space.NextData(off) })
}

// NextHole returns the first offset at or after off that is in a hole, or else the size.
// It returns io.EOF if off is not below the size.
func (s *Space) NextHole(off int64) (int64, error) {
	return query(s, "seek in", func() (int64, error) { return s.space.NextHole(off) })
}

// WriteAt implements io.WriterAt. Writing past the end leaves a hole. A write of more than MaxChange bytes is
// several changes, and the count says how far it got.
func (s *Space) WriteAt(p []byte, off int64) (n int, err error) {
	if off > MaxSize-int64(len(p)) {
		return 0, s.wrap("write", fmt.Errorf("%d bytes at offset %d: %w", len(p), off, ErrTooLarge))
	}
	for {
		part := p[n:min(n+MaxChange, len(p))]
		if err := s.update("write", func(tx *flex.Tx) error { return tx.WriteAt(part, off+int64(n)) }); err != nil {
			return n, err
		}
		if n += len(part); n == len(p) {
			return n, nil
		}
	}
}

// Insert puts p at off, which is at most the size, and shifts what follows.
func (s *Space) Insert(p []byte, off int64) error {
	return s.update("insert into", func(tx *flex.Tx) error {
		if len(p) > MaxChange {
			return fmt.Errorf("%d bytes, of at most %d: %w", len(p), MaxChange, ErrTooLarge)
		}
		return tx.Insert(p, off)
	})
}

// InsertHole is Insert of n zeros that take no room.
func (s *Space) InsertHole(off, n int64) error {
	return s.update("insert into", func(tx *flex.Tx) error { return tx.InsertHole(off, n) })
}

// Collapse removes n bytes from off, all within the size, and shifts what follows.
func (s *Space) Collapse(off, n int64) error {
	return s.update("collapse", func(tx *flex.Tx) error { return tx.Collapse(off, n) })
}

// PunchHole zeroes n bytes from off and frees their room. The size stays.
func (s *Space) PunchHole(off, n int64) error {
	return s.update("punch a hole in", func(tx *flex.Tx) error { return tx.PunchHole(off, n) })
}

// Truncate sets the size, cutting off the end or adding a hole.
func (s *Space) Truncate(size int64) error {
	return s.update("truncate", func(tx *flex.Tx) error { return tx.Truncate(size) })
}

// Remove deletes every record of the space, in constant time and even if it is damaged. It stays open, and empty.
func (s *Space) Remove() error {
	return s.update("remove", func(tx *flex.Tx) error { return tx.Truncate(0) })
}

// Defragment rewrites the short extents in n bytes from off as long ones, which read faster. N may reach past
// the end. Other calls can run meanwhile.
func (s *Space) Defragment(ctx context.Context, off, n int64) error {
	return s.use("defragment", func() error { return s.space.Defragment(ctx, off, n) })
}

// Sync makes every change so far durable, and with it all other writes to the store.
func (s *Space) Sync() error { return s.use("sync", s.store.Sync) }
