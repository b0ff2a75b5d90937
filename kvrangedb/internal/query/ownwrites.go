package query

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// OwnWrites is a transaction's writes in key order. The zero value and nil have none.
type OwnWrites struct {
	tree *btree.BTreeG[index.Entry]
}

// Add adds a put or a delete, whose memory must not change from then on.
func (o *OwnWrites) Add(write *pack.Entry) {
	e := index.Entry{Key: write.Key, Payload: write.Raw, Flags: values.Uncommitted}
	if write.Op() == pack.Delete {
		e.Flags = index.Deleted
	}
	if o.tree == nil {
		less := func(a, b index.Entry) bool { return bytes.Compare(a.Key, b.Key) < 0 }
		o.tree = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	}
	o.tree.Set(e)
}

func (o *OwnWrites) get(key []byte, e *index.Entry) (found bool) {
	if o != nil && o.tree != nil {
		*e, found = o.tree.Get(index.Entry{Key: key})
	}
	return found
}

// over returns a cursor with the writes so far on top of committed.
func (o *OwnWrites) over(committed index.Cursor) index.Cursor {
	if o == nil || o.tree == nil {
		return committed
	}
	m := new(index.Merger)
	m.Add(&ownCursor{tree: o.tree.Copy()})
	m.Add(committed)
	return m
}

type ownCursor struct {
	tree  *btree.BTreeG[index.Entry]
	dir   index.Direction
	entry index.Entry
}

func (c *ownCursor) Seek(key []byte, dir index.Direction) *index.Entry {
	c.dir = dir
	if key == nil && dir == index.Backward {
		c.entry, _ = c.tree.Max()
		return &c.entry
	}
	return c.first(key, dir == index.Forward)
}

func (c *ownCursor) Step() *index.Entry { return c.first(c.entry.Key, false) }

// first goes to the first entry past key, or at it if inclusive.
func (c *ownCursor) first(key []byte, inclusive bool) (found *index.Entry) {
	walk := c.tree.Ascend
	if c.dir == index.Backward {
		walk = c.tree.Descend
	}
	walk(index.Entry{Key: key}, func(e index.Entry) bool {
		if inclusive || !bytes.Equal(e.Key, key) {
			c.entry, found = e, &c.entry
		}
		return found == nil
	})
	return found
}

func (c *ownCursor) Err() error { return nil }
