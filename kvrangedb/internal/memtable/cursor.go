package memtable

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// runCursor walks one sorted run, as a snapshot sees it.
type runCursor struct {
	snapshot Snapshot
	storage  *storage
	run
	i, dir int
	entry  index.Entry
}

func (c *runCursor) Seek(key []byte, dir index.Direction) *index.Entry {
	c.i, c.dir = len(c.items), int(dir)
	if key != nil || dir == index.Forward {
		c.i = c.storage.search(c.run, key)
	}
	if dir == index.Forward {
		c.i--
	}
	return c.Step()
}

func (c *runCursor) Step() *index.Entry {
	for c.i += c.dir; uint(c.i) < uint(len(c.items)); c.i += c.dir {
		if at := c.storage.before(c.snapshot.end, c.items[c.i].at); at != 0 {
			c.storage.read(at, &c.entry)
			if c.snapshot.ranges.deletedAt(c.entry.Key) > at {
				c.entry.Flags = index.Deleted
			}
			return &c.entry
		}
	}
	return nil
}

func (c *runCursor) Err() error { return nil }

// Overlay lays snapshots over a cursor of older entries. It can be used again and again, and then allocates nothing
// unless a snapshot has range deletes.
type Overlay struct {
	merger  index.Merger
	cursors []*runCursor
	used    int
	// Jumps counts the deleted ranges that were jumped over.
	Jumps int
}

// Open returns the cursor over snapshots, newest first, and under them older.
func (o *Overlay) Open(snapshots []Snapshot, older index.Cursor) index.Cursor {
	o.Close()
	return o.lay(&o.merger, snapshots, older)
}

func (o *Overlay) lay(m *index.Merger, snapshots []Snapshot, older index.Cursor) index.Cursor {
	before := o.used
	for i, s := range snapshots {
		if s.Empty() {
			continue
		}
		order := s.table.orderFor(s.end)
		o.addRuns(m, s, order.short)
		o.addRuns(m, s, order.long)
		if s.ranges != nil {
			older = &masked{Cursor: o.lay(new(index.Merger), snapshots[i+1:], older), ranges: s.ranges, jumps: &o.Jumps}
			break
		}
	}
	if o.used == before {
		return older
	}
	m.Add(older)
	return m
}

func (o *Overlay) addRuns(m *index.Merger, s Snapshot, runs []run) {
	for _, r := range slices.Backward(runs) {
		if o.used == len(o.cursors) {
			o.cursors = append(o.cursors, new(runCursor))
		}
		c := o.cursors[o.used]
		c.snapshot, c.storage, c.run = s, s.table.storage.Load(), r
		o.used++
		m.Add(c)
	}
}

// Close lets go of the snapshots.
func (o *Overlay) Close() {
	for _, c := range o.cursors[:o.used] {
		*c = runCursor{}
	}
	o.merger.Reset()
	o.used, o.Jumps = 0, 0
}
