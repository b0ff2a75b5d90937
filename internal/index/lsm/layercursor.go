package lsm

import "github.com/kvrangedb/kvr/internal/index"

// A batch has one entry after a seek, and grows by a factor up to a limit.
const batchGrowth, maxBatch = 4, 16

// layerCursor follows the views of a layer. Only Seek compares keys.
type layerCursor struct {
	runReader
	layer *layer
	dir   index.Direction
	// The cursor is at entry i of current, which is that segment of the view of that section.
	section, segment, i int
	view                view
	current             segment
	// Entries are read in batches, and i is the last of those that are ready. The caller has taken so many.
	batch        [maxBatch]index.Entry
	taken, ready uint
	batchLen     int
	// The key that the last Seek found, or nil.
	landed []byte
}

func (c *layerCursor) open(x *Index, l *layer, tally *index.Tally) {
	if c.layer != l {
		c.reset(x, l.runs, tally)
		c.layer, c.view = l, nil
	}
}

// close lets go of the layer and its blocks.
func (c *layerCursor) close() {
	c.reset(nil, nil, nil)
	c.layer, c.view, c.current, c.landed = nil, nil, segment{}, nil
	clear(c.batch[:])
}

func (c *layerCursor) Seek(key []byte, dir index.Direction) *index.Entry {
	c.dir, c.err, c.landed = dir, nil, nil
	c.taken, c.ready, c.batchLen = 0, 0, 1
	l := c.layer
	switch {
	case key != nil && c.enterSection(l.findSection(key)):
		c.enterSegment(l.seekSegment(c.section, c.view, key))
		c.prefetch(&c.current)
		c.i = c.search(&c.current, 0, key)
	case key == nil && dir == index.Forward && c.enterSection(0):
		c.enterSegment(0)
		c.i = 0
	case key == nil && dir == index.Backward && c.enterSection(len(l.sections)-1):
		c.enterSegment(c.view.segments() - 1)
		c.i = c.current.len()
	}
	if c.err != nil {
		return nil
	}
	if dir == index.Forward {
		c.i--
	}
	e := c.Step()
	if e != nil {
		c.landed = e.Key
	}
	return e
}

// enterSection reports false after setting c.err.
func (c *layerCursor) enterSection(n int) bool {
	if c.view == nil || c.section != n {
		c.section = n
		c.view, c.err = c.index.view(c.layer, n)
	}
	return c.err == nil
}

func (c *layerCursor) enterSegment(i int) {
	c.segment = i
	c.view.segment(i, &c.current)
}

func (c *layerCursor) Step() *index.Entry {
	if c.taken == c.ready {
		return c.refill()
	}
	c.taken++
	return &c.batch[(c.taken-1)%maxBatch]
}

// refill reads the next batch, and returns its first entry. No other entry of it costs a block.
func (c *layerCursor) refill() *index.Entry {
	c.i += int(c.dir)
	if uint(c.i) >= uint(c.current.len()) && !c.nextSegment() || !c.read(c.current.place(c.i), &c.batch[0]) {
		return nil
	}
	more := c.readOn(&c.current, c.i, int(c.dir), c.batch[1:c.batchLen])
	c.i += more * int(c.dir)
	c.taken, c.ready, c.batchLen = 1, uint(1+more), min(batchGrowth*c.batchLen, maxBatch)
	return &c.batch[0]
}

// nextSegment goes to the first entry of the segment ahead, and reports whether there is one.
func (c *layerCursor) nextSegment() bool {
	next := c.segment + int(c.dir)
	if uint(next) >= uint(c.view.segments()) {
		section := c.section + int(c.dir)
		if uint(section) >= uint(len(c.layer.sections)) || !c.enterSection(section) {
			return false
		}
		next = nearEnd(c.view.segments(), c.dir)
	}
	c.enterSegment(next)
	c.i = nearEnd(c.current.len(), c.dir)
	return true
}

// nearEnd returns which of n things a walk meets first.
func nearEnd(n int, dir index.Direction) int {
	if dir == index.Backward {
		return n - 1
	}
	return 0
}

func (c *layerCursor) Err() error { return c.err }
