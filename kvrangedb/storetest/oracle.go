package storetest

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// An oracle is what a store should hold at one moment.
type oracle struct{ rows *btree.Map[string, row] }

type row struct{ value, tag []byte }

func newOracle() oracle { return oracle{new(btree.Map[string, row])} }

// fork returns a copy, in constant time. It stands for a snapshot, a transaction, or what an iterator sees.
func (o oracle) fork() oracle { return oracle{o.rows.Copy()} }

func (o oracle) get(key []byte) (row, bool) { return o.rows.Get(string(key)) }
func (o oracle) put(key, value, tag []byte) { o.rows.Set(string(key), row{value, tag}) }
func (o oracle) delete(key []byte)          { o.rows.Delete(string(key)) }

// deleteRange deletes [start, end). A nil end is no bound.
func (o oracle) deleteRange(start, end []byte) {
	c := o.cursor(kvrangedb.IterOptions{LowerBound: start, UpperBound: end})
	for ok := c.seek(start); ok; ok = c.next() {
		o.delete(c.key)
	}
}

// A cursor is the oracle's iterator. It passes over the keys that its options exclude one by one, and so shares
// none of the store's reasoning about bounds.
type cursor struct {
	rows *btree.Map[string, row]
	opts kvrangedb.IterOptions
	key  []byte
	row
}

func (o oracle) cursor(opts kvrangedb.IterOptions) *cursor {
	return &cursor{rows: o.rows.Copy(), opts: opts}
}

func (c *cursor) includes(key []byte) bool {
	if c.opts.UpperBound != nil && bytes.Compare(key, c.opts.UpperBound) >= 0 {
		return false
	}
	return bytes.Compare(key, c.opts.LowerBound) >= 0 && bytes.HasPrefix(key, c.opts.Prefix)
}

// stopAt moves to key if the options include it, and reports whether they do.
func (c *cursor) stopAt(key string, r row) bool {
	if !c.includes([]byte(key)) {
		return false
	}
	c.key, c.row = []byte(key), r
	return true
}

func (c *cursor) first() bool { return c.seek(nil) }
func (c *cursor) next() bool  { return c.seek(append(c.key, 0)) }
func (c *cursor) prev() bool  { return c.seekLT(c.key) }

func (c *cursor) last() bool {
	greatest, _, _ := c.rows.Max()
	return c.seekLT(append([]byte(greatest), 0))
}

func (c *cursor) seek(target []byte) (found bool) {
	c.rows.Ascend(string(target), func(key string, r row) bool {
		found = c.stopAt(key, r)
		return !found
	})
	return found
}

func (c *cursor) seekLT(target []byte) (found bool) {
	c.rows.Descend(string(target), func(key string, r row) bool {
		found = key != string(target) && c.stopAt(key, r)
		return !found
	})
	return found
}
