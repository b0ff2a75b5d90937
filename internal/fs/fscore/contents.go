package fscore

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/flex"
)

func (fs *FS) openSpace(ino uint64, size int64) *flex.Space {
	return fs.spaces.Open(makeKey(kindData, ino, ""), size)
}

// A treeCache names the files that keep their extent tree in memory. A new one displaces the oldest.
type treeCache struct {
	next  atomic.Uint32
	nodes []atomic.Pointer[Node]
}

func (c *treeCache) keep(n *Node, space *flex.Space) {
	if n.space.Swap(space) != nil {
		return
	}
	if old := c.nodes[c.next.Add(1)%uint32(len(c.nodes))].Swap(n); old != nil && old != n {
		old.space.Store(nil)
	}
}

// spaceOf returns n's stored contents. The caller holds n's lock, and uses the result only until it unlocks. Readers
// may thus have a Space each, but a writer's is the only one.
func (fs *FS) spaceOf(n *Node) *flex.Space {
	if u := n.unstored; u != nil && u.reclaiming != nil {
		return u.reclaiming
	}
	if space := n.space.Load(); space != nil {
		return space
	}
	size := n.storedSize()
	space := fs.openSpace(n.ino, size)
	if size > flex.SmallSize {
		fs.trees.keep(n, space)
	}
	return space
}

// An edit is one change to a file's contents. The zero value changes nothing.
type edit struct {
	kind   editKind
	off, n int64
	data   []byte // borrowed
}

type editKind uint8

const (
	editNone     editKind = iota
	editWrite             // data at off
	editResize            // to n bytes
	editInsert            // data at off
	editSpread            // a hole of n bytes at off
	editCollapse          // n bytes at off
	editPunch             // n bytes at off
	editZero              // as editPunch, and the file grows to hold them
)

func (e *edit) apply(tx *flex.Tx, size int64) error {
	switch e.kind {
	case editWrite:
		return tx.WriteAt(e.data, e.off)
	case editResize:
		return tx.Truncate(e.n)
	case editInsert:
		return tx.Insert(e.data, e.off)
	case editSpread:
		return tx.InsertHole(e.off, e.n)
	case editCollapse:
		return tx.Collapse(e.off, e.n)
	case editPunch, editZero:
		if e.off < size {
			if err := tx.PunchHole(e.off, min(e.n, size-e.off)); err != nil {
				return err
			}
		}
		if e.kind == editZero && e.off+e.n > size {
			return tx.Truncate(e.off + e.n)
		}
	}
	return nil
}

// commitFile applies, as one batch, what o holds, n's buffered writes, then e, and the row a with the sizes that
// result. The caller holds n's lock.
func (o *op) commitFile(n *Node, a *Attr, e edit) error {
	b := n.buffer()
	if b == nil && e.kind == editNone {
		o.putRow(n.at, a)
		if err := o.apply(); err != nil {
			return err
		}
		n.setAttr(a)
		return nil
	}
	space := o.fs.spaceOf(n)
	tx := space.Begin()
	defer tx.Abort()
	if b != nil {
		keep := n.attr.Size
		if e.kind == editResize {
			keep = min(keep, e.n)
		}
		if err := b.replay(tx, keep); err != nil {
			return err
		}
	}
	if err := e.apply(tx, n.attr.Size); err != nil {
		return err
	}
	sizes, err := tx.Stage(o.batch)
	if err != nil {
		return err
	}
	a.Size, a.Allocated = sizes.Size, sizes.Allocated
	o.putRow(n.at, a)
	if err := o.apply(); err != nil {
		return err
	}
	tx.Commit()
	n.setAttr(a)
	if b != nil {
		o.fs.endBuffer(n)
	}
	if a.Size > flex.SmallSize {
		o.fs.trees.keep(n, space)
	} else {
		n.space.Store(nil)
	}
	if space.NeedsReclaim() {
		o.fs.queueCut(n, space)
	}
	return nil
}
