package lsm

import (
	"sync/atomic"
	"unsafe"
)

// slot describes one block of a run, and holds it while it is in memory. A reader gets from here to the block's
// bytes with no lock, no hashing and no further pointer, which is what the unsafe is for.
type slot struct {
	// Nil, or the first of exactly size bytes.
	data   atomic.Pointer[byte]
	number uint64
	size   uint32
	// The block has the run's entries from start up to end.
	start, end uint32
	referenced atomic.Bool
}

// resident returns the block if it is in memory, and else nil.
func (s *slot) resident() block {
	if p := s.data.Load(); p != nil {
		return unsafe.Slice(p, s.size)
	}
	return nil
}

// fill makes b resident, and reports whether the slot was empty.
func (s *slot) fill(b block) bool { return s.data.CompareAndSwap(nil, &b[:s.size][0]) }

// empty drops the block, and reports whether there was one.
func (s *slot) empty() bool { return s.data.Swap(nil) != nil }
