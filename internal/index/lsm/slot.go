package lsm

import (
	"sync/atomic"
	"unsafe"
)

// cell holds a block, a view or filters while they are in memory. A reader gets at them with no lock and no hashing.
type cell[T any] struct {
	content atomic.Pointer[T]
	// What the content takes. It is set before any reader sees the cell.
	size  uint32
	state atomic.Uint32
}

// The bits of a cell's state.
const (
	// The content was used since it last had its turn to be evicted.
	referenced = 1 << iota
	// The cache counts the content, and may drop it. Only the cache changes this bit, under its lock.
	cached
)

func (c *cell[T]) touch() {
	if c.state.Load()&referenced == 0 {
		c.state.Or(referenced)
	}
}

// empty drops content that the cache does not count.
func (c *cell[T]) empty() { c.content.Store(nil) }

// bytesCell points at the first of exactly size bytes. The unsafe spares a reader one more pointer to follow.
type bytesCell struct{ cell[byte] }

// bytes returns the content, or nil.
func (c *bytesCell) bytes() []byte {
	if p := c.content.Load(); p != nil {
		return unsafe.Slice(p, c.size)
	}
	return nil
}

// first returns what a cell of b's size would point at.
func (c *bytesCell) first(b []byte) *byte { return &b[:c.size][0] }

// fill makes b the content, outside the cache, and reports whether the cell was empty.
func (c *bytesCell) fill(b []byte) bool { return c.content.CompareAndSwap(nil, c.first(b)) }

// slot describes one block of a run, and holds it while it is in memory.
type slot struct {
	bytesCell
	number uint64
	// The block has the run's entries from start up to end.
	start, end uint32
}

// resident returns the block if it is in memory, and else nil.
func (s *slot) resident() block { return s.bytes() }

// What the parts of a layer that stay in memory take.
const (
	slotSize    = int(unsafe.Sizeof(slot{}))
	sectionSize = int(unsafe.Sizeof(section{}))
	layerSize   = int(unsafe.Sizeof(layer{}))
)
