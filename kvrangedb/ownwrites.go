package kvrangedb

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// uncommitted marks an entry of a transaction's own. Its payload is the log entry, value and all.
const uncommitted lsm.Flags = 0x80

// ownWrites is a transaction's writes in key order. Nil has none.
type ownWrites struct {
	tree *btree.BTreeG[lsm.Entry]
}

func (o *ownWrites) set(e lsm.Entry) {
	if o.tree == nil {
		less := func(a, b lsm.Entry) bool { return bytes.Compare(a.Key, b.Key) < 0 }
		o.tree = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	}
	o.tree.Set(e)
}

func (o *ownWrites) get(key []byte, e *lsm.Entry) (found bool) {
	if o != nil && o.tree != nil {
		*e, found = o.tree.Get(lsm.Entry{Key: key})
	}
	return found
}

// over returns a cursor with the writes so far on top of committed.
func (o *ownWrites) over(committed lsm.Cursor) lsm.Cursor {
	if o == nil || o.tree == nil {
		return committed
	}
	m := new(lsm.Merger)
	m.Add(&ownCursor{tree: o.tree.Copy()})
	m.Add(committed)
	return m
}

type ownCursor struct {
	tree  *btree.BTreeG[lsm.Entry]
	dir   lsm.Direction
	entry lsm.Entry
}

func (c *ownCursor) Seek(key []byte, dir lsm.Direction) *lsm.Entry {
	c.dir = dir
	if key == nil && dir == lsm.Backward {
		c.entry, _ = c.tree.Max()
		return &c.entry
	}
	return c.first(key, dir == lsm.Forward)
}

func (c *ownCursor) Step() *lsm.Entry { return c.first(c.entry.Key, false) }

// first goes to the first entry past key, or at it if inclusive.
func (c *ownCursor) first(key []byte, inclusive bool) (found *lsm.Entry) {
	walk := c.tree.Ascend
	if c.dir == lsm.Backward {
		walk = c.tree.Descend
	}
	walk(lsm.Entry{Key: key}, func(e lsm.Entry) bool {
		if inclusive || !bytes.Equal(e.Key, key) {
			c.entry, found = e, &c.entry
		}
		return found == nil
	})
	return found
}

func (c *ownCursor) Err() error { return nil }
