package flex

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

// Space is one address space. It is safe for many goroutines: readers run in parallel, and a Tx excludes them.
type Space struct {
	engine       *Engine
	prefix       string
	needsReclaim atomic.Bool

	// A Tx holds mu until its batch has an outcome, so readers see only what the store holds.
	mu    sync.RWMutex
	size  int64  // as committed, or UnknownSize; it decides the form
	index *index // nil if the space is small or not loaded
}

func (s *Space) loaded() bool { return s.index != nil || (s.size >= 0 && s.size <= SmallSize) }

// load learns the size, and reads the index of a large space. The caller holds mu for writing.
func (s *Space) load() error {
	if s.loaded() {
		return nil
	}
	buf := takeBuffer()
	defer buf.release()
	h, err := s.readHead(buf)
	if err != nil {
		return err
	}
	var x *index
	if h.large {
		if x, err = s.readIndex(h, wholeLog, buf); err != nil {
			return err
		}
		h.size = x.tree.Size()
	}
	if s.size != UnknownSize && s.size != h.size {
		return corruptf("the records hold %d bytes, not %d", h.size, s.size)
	}
	s.setState(h.size, x)
	return nil
}

func (s *Space) setState(size int64, x *index) {
	s.size, s.index = size, x
	s.needsReclaim.Store(x != nil && x.tree.HasDetached())
}

// rlock takes mu for reading, with the space loaded, unless it fails.
func (s *Space) rlock() error {
	for {
		s.mu.RLock()
		if s.loaded() {
			return nil
		}
		s.mu.RUnlock()
		s.mu.Lock()
		err := s.load()
		s.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

// rlockAt is rlock for a call that starts at off. At or past the end it returns io.EOF.
func (s *Space) rlockAt(off int64) error {
	if off < 0 {
		return fmt.Errorf("offset %d: %w", off, ErrRange)
	}
	if err := s.rlock(); err != nil {
		return err
	}
	if off >= s.size {
		s.mu.RUnlock()
		return io.EOF
	}
	return nil
}

// ReadAt is io.ReaderAt: a short count comes with io.EOF or another error. Holes read as zeros.
func (s *Space) ReadAt(p []byte, off int64) (n int, err error) {
	if len(p) == 0 && off >= 0 {
		return 0, nil
	}
	if err := s.rlockAt(off); err != nil {
		return 0, err
	}
	defer s.mu.RUnlock()
	buf := takeBuffer()
	defer buf.release()
	within := p[:min(int64(len(p)), s.size-off)]
	if s.index != nil {
		n, err = s.readLarge(s.index, within, off, buf, nil)
	} else {
		var data []byte
		if data, err = s.readSmall(buf); err == nil {
			clear(within[copy(within, data[min(int(off), len(data)):]):])
			n = len(within)
		}
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// smallAllocated returns where the data of a small space ends and its only hole begins.
func (s *Space) smallAllocated() (int64, error) {
	buf := takeBuffer()
	defer buf.release()
	data, err := s.readSmall(buf)
	return int64(len(data)), err
}

// Size returns the committed size.
func (s *Space) Size() (int64, error) {
	if err := s.rlock(); err != nil {
		return 0, err
	}
	defer s.mu.RUnlock()
	return s.size, nil
}

// Summary returns the committed sizes.
func (s *Space) Summary() (Summary, error) {
	if err := s.rlock(); err != nil {
		return Summary{}, err
	}
	defer s.mu.RUnlock()
	if s.index != nil {
		return Summary{s.size, s.index.tree.Mapped()}, nil
	}
	allocated, err := s.smallAllocated()
	return Summary{s.size, allocated}, err
}

// NextData returns the first offset at or after off that is in no hole, or io.EOF if there is none.
func (s *Space) NextData(off int64) (found int64, err error) {
	if err := s.rlockAt(off); err != nil {
		return 0, err
	}
	defer s.mu.RUnlock()
	found = -1
	if s.index != nil {
		err = s.index.tree.Visit(off, s.size, func(at int64, e flextree.Extent) bool {
			if e.Record != flextree.Hole {
				found = at
			}
			return found < 0
		})
	} else {
		var end int64
		if end, err = s.smallAllocated(); off < end {
			found = off
		}
	}
	if err == nil && found < 0 {
		err = io.EOF
	}
	return max(found, 0), err
}

// NextHole returns the first offset at or after off that is in a hole, or else the size.
// It returns io.EOF if off is not below the size.
func (s *Space) NextHole(off int64) (int64, error) {
	if err := s.rlockAt(off); err != nil {
		return 0, err
	}
	defer s.mu.RUnlock()
	if s.index != nil {
		return s.index.tree.NextHole(off)
	}
	end, err := s.smallAllocated()
	return max(off, end), err
}
