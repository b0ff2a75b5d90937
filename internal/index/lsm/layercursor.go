package lsm

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/index"
)

// runReader reads the entries of a layer's runs, and holds on to the last block of each.
type runReader struct {
	index *Index
	runs  []*run
	tally *index.Tally
	held  [maxRuns]heldBlock
	err   error
}

type heldBlock struct {
	block      block
	start, len uint32
}

func (r *runReader) reset(x *Index, runs []*run, tally *index.Tally) {
	clear(r.held[:len(r.runs)])
	r.index, r.runs, r.tally, r.err = x, runs, tally, nil
}

// locate returns the block that holds an entry and its number there, or nil after setting r.err.
func (r *runReader) locate(at place) (block, int) {
	h := &r.held[at.run%maxRuns]
	if at.pos-h.start >= h.len {
		s := r.runs[at.run].slotAt(at.pos)
		b, err := r.index.block(r.runs[at.run], s, r.tally)
		if err != nil {
			r.err = err
			return nil, 0
		}
		*h = heldBlock{b, s.start, s.end - s.start}
	}
	return h.block, int(at.pos - h.start)
}

// key returns the key of an entry, or nil after setting r.err.
func (r *runReader) key(at place) []byte {
	if b, i := r.locate(at); b != nil {
		return b.key(i)
	}
	return nil
}

func (r *runReader) read(at place, e *index.Entry) bool {
	b, i := r.locate(at)
	if b != nil {
		b.entry(i, e)
	}
	return b != nil
}

// prefetch starts to load the entries of s that are in memory, so that a search does not miss the processor's cache
// once for each step. Entries are mostly of one size, so their place can be guessed before the block is read.
func (r *runReader) prefetch(s *segment) {
	var seen uint8
	for i := s.len() - 1; i >= 0 && seen != 1<<len(r.runs)-1; i-- {
		last := s.place(i)
		if seen&(1<<last.run) != 0 {
			continue
		}
		seen |= 1 << last.run
		first := last.pos - uint32(s.selectors[i]&(1<<deltaBits-1))
		slot := r.runs[last.run].slotAt(first)
		if b := slot.resident(); b != nil {
			n, from, to := slot.end-slot.start, first-slot.start, min(last.pos+1, slot.end)-slot.start
			entries := b[offsetSize*(n+1):]
			cpu.PrefetchAll(b[offsetSize*from : offsetSize*(to+1)])
			cpu.PrefetchAll(entries[uint32(len(entries))*from/n : uint32(len(entries))*to/n])
		}
	}
}

// search returns the first entry of s, from lo on, whose key is at or after key.
func (r *runReader) search(s *segment, lo int, key []byte) int {
	for hi := s.len(); lo < hi && r.err == nil; {
		if mid := (lo + hi) / 2; bytes.Compare(r.key(s.place(mid)), key) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// layerCursor follows a view. Only Seek compares keys.
type layerCursor struct {
	runReader
	layer   *layer
	dir     index.Direction
	current segment
	segment int
	i       int
	entry   index.Entry
}

func (c *layerCursor) open(x *Index, l *layer, tally *index.Tally) {
	if c.layer != l {
		c.reset(x, l.runs, tally)
		c.layer = l
	}
}

func (c *layerCursor) Seek(key []byte, dir index.Direction) *index.Entry {
	c.dir, c.err = dir, nil
	switch {
	case key != nil:
		c.enter(c.layer.findSegment(key))
		c.prefetch(&c.current)
		c.i = c.search(&c.current, 0, key)
	case dir == index.Forward:
		c.enter(0)
		c.i = 0
	default:
		c.enter(c.layer.view.segments() - 1)
		c.i = c.current.len()
	}
	if c.err != nil {
		return nil
	}
	if dir == index.Forward {
		c.i--
	}
	return c.Step()
}

func (c *layerCursor) enter(segment int) {
	c.segment, c.current = segment, c.layer.view.segment(segment)
}

func (c *layerCursor) Step() *index.Entry {
	if c.i += int(c.dir); uint(c.i) >= uint(c.current.len()) {
		next := c.segment + int(c.dir)
		if uint(next) >= uint(c.layer.view.segments()) {
			return nil
		}
		c.enter(next)
		if c.i = 0; c.dir == index.Backward {
			c.i = c.current.len() - 1
		}
	}
	if !c.read(c.current.place(c.i), &c.entry) {
		return nil
	}
	return &c.entry
}

func (c *layerCursor) Err() error { return c.err }
