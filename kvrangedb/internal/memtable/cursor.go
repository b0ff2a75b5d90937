package memtable

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// runCursor walks one sorted run, as a view sees it.
type runCursor struct {
	view   View
	items  []item
	i, dir int
	entry  lsm.Entry
}

func (c *runCursor) Seek(key []byte, dir lsm.Direction) *lsm.Entry {
	c.i, c.dir = len(c.items), int(dir)
	if key != nil || dir == lsm.Forward {
		c.i = c.search(key)
	}
	if dir == lsm.Forward {
		c.i--
	}
	return c.Step()
}

// search returns the first item at or after key.
func (c *runCursor) search(key []byte) int {
	target := abbreviate(key)
	lo, hi := 0, len(c.items)
	for lo < hi {
		mid := int(uint(lo+hi) / 2)
		if it := &c.items[mid]; it.less(target) || it.abbrev == target && bytes.Compare(c.view.table.key(it.at), key) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (c *runCursor) Step() *lsm.Entry {
	for c.i += c.dir; uint(c.i) < uint(len(c.items)); c.i += c.dir {
		if at := c.view.visible(c.items[c.i].at); at != 0 {
			c.view.table.read(at, &c.entry)
			if c.view.ranges.deletedAt(c.entry.Key) > at {
				c.entry.Flags = lsm.Deleted
			}
			return &c.entry
		}
	}
	return nil
}

func (c *runCursor) Err() error { return nil }

// Overlay lays views over a cursor of older entries. It can be used again and again, and then allocates nothing
// unless a view has range deletes.
type Overlay struct {
	merger  lsm.Merger
	cursors []*runCursor
	used    int
	// Jumps counts the deleted ranges that were jumped over.
	Jumps int
}

// Open returns the cursor over views, newest first, and under them older.
func (o *Overlay) Open(views []View, older lsm.Cursor) lsm.Cursor {
	o.Close()
	return o.lay(&o.merger, views, older)
}

func (o *Overlay) lay(m *lsm.Merger, views []View, older lsm.Cursor) lsm.Cursor {
	before := o.used
	for i, v := range views {
		if v.Empty() {
			continue
		}
		for _, run := range slices.Backward(v.table.sorted(v.end, runRatio)) {
			if o.used == len(o.cursors) {
				o.cursors = append(o.cursors, new(runCursor))
			}
			c := o.cursors[o.used]
			c.view, c.items = v, run
			o.used++
			m.Add(c)
		}
		if v.ranges != nil {
			older = &masked{Cursor: o.lay(new(lsm.Merger), views[i+1:], older), ranges: v.ranges, jumps: &o.Jumps}
			break
		}
	}
	if o.used == before {
		return older
	}
	m.Add(older)
	return m
}

// Close lets go of the views.
func (o *Overlay) Close() {
	for _, c := range o.cursors[:o.used] {
		*c = runCursor{}
	}
	o.merger.Reset()
	o.used, o.Jumps = 0, 0
}
