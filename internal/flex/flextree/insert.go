package flextree

import "slices"

// Insert puts e at off and shifts what follows. It needs e.Len > 0, 0 <= off <= Size, and a sum that does not overflow.
func (t *Tree) Insert(off int64, e Extent) error {
	appending := off == t.Size()
	if err := t.insert(t.root, off, e, appending); err != nil {
		return err
	}
	t.mapped += e.mapped()
	t.growRoot(appending)
	return nil
}

func (t *Tree) insert(n *node, off int64, e Extent, appending bool) error {
	if n.level == 0 {
		n.insertExtent(off, e)
		return nil
	}
	i := n.search(off - 1) // on a boundary, the child that ends there
	c, err := t.edit(n, i)
	if err != nil {
		return err
	}
	if n.level == 1 {
		c.prefetch()
	}
	n.children[i].mapped += e.mapped()
	n.shift(i, e.Len)
	if err := t.insert(c, off-n.start(i), e, appending); err != nil {
		return err
	}
	if len(c.ends) > t.config.Fanout {
		t.split(n, i, appending)
	}
	return nil
}

// insertExtent opens room in a leaf and shifts what follows in one pass.
func (n *node) insertExtent(off int64, e Extent) {
	i, count := n.search(off), len(n.ends)
	into, added := off-n.start(i), 1
	if into > 0 {
		added = 2
	}
	n.ends, n.addresses = slices.Grow(n.ends, 2)[:count+added], slices.Grow(n.addresses, 2)[:count+added]
	ends, addresses := n.ends, n.addresses
	for j := count - 1; j >= i; j-- {
		ends[j+added], addresses[j+added] = ends[j]+e.Len, addresses[j]
	}
	if into > 0 {
		ends[i], addresses[i+2] = off, addresses[i].advance(into)
		i++
	}
	ends[i], addresses[i] = off+e.Len, e.Address
	n.join(i + 1)
	n.join(i)
}

// edit returns child i of the dirty node n, made dirty.
func (t *Tree) edit(n *node, i int) (*node, error) {
	if c := &n.children[i]; c.id == dirtyNode {
		return c.node, nil
	}
	c, err := t.child(n, i)
	if err != nil {
		return nil, err
	}
	t.retire(n.children[i].id)
	n.children[i].id = dirtyNode
	t.dirty++
	return c, nil
}

// retire notes that a node has left the tree.
func (t *Tree) retire(id uint64) {
	switch id {
	case dirtyNode:
		t.dirty--
	case lostNode:
	default:
		t.obsolete = append(t.obsolete, id)
	}
}

// split divides the overfull child i of n. A file written front to back never returns to a node, so appending
// leaves the first part full.
func (t *Tree) split(n *node, i int, appending bool) {
	left := n.children[i].node
	keep := len(left.ends) / 2
	if appending {
		keep = t.config.Fanout
	}
	right := newNode(left.level)
	left.moveTail(keep, right)
	moved := right.mapped()
	n.children[i].mapped -= moved
	n.children = slices.Insert(n.children, i+1, child{node: right, mapped: moved})
	n.ends = slices.Insert(n.ends, i, n.start(i)+left.size())
	t.dirty++
}

// growRoot puts a new root above an overfull one.
func (t *Tree) growRoot(appending bool) {
	old := t.root
	if len(old.ends) <= t.config.Fanout {
		return
	}
	t.root = &node{level: old.level + 1, ends: []int64{old.size()}, children: []child{{node: old, mapped: t.mapped}}}
	t.dirty++
	t.split(t.root, 0, appending)
}
