package flextree

import "slices"

// Sweep receives what a Collapse or Reclaim takes out of the tree, and bounds the work.
type Sweep struct {
	// Budget counts down the stored nodes that may still be read only to be freed. When it has run out, subtrees
	// are detached unread, for Reclaim.
	Budget int
	// Freed collects the parts of data records that are no longer in use.
	Freed []Extent
	// Detached is set when the tree's list of detached subtrees changes, which only a checkpoint stores.
	Detached bool
}

func (s *Sweep) free(leaf *node, from, to int) (mapped int64) {
	for i := from; i < to; i++ {
		e := leaf.extent(i)
		mapped += e.mapped()
		if e.HasRecord() {
			s.Freed = append(s.Freed, e)
		}
	}
	return mapped
}

// Collapse removes [from, to) and shifts what follows. It needs 0 <= from < to <= Size.
func (t *Tree) Collapse(from, to int64, sweep *Sweep) error {
	mapped, err := t.collapse(t.root, from, to, sweep)
	if err != nil {
		return err
	}
	t.mapped -= mapped
	t.growRoot(false) // a cut inside one extent makes two
	for len(t.root.children) == 1 {
		only, err := t.edit(t.root, 0)
		if err != nil {
			return err
		}
		t.root = only
		t.retire(dirtyNode)
	}
	if len(t.root.ends) == 0 {
		t.root = newNode(0)
	}
	return nil
}

// collapse removes a range of partial offsets from the dirty node n, and returns its mapped bytes.
func (t *Tree) collapse(n *node, from, to int64, sweep *Sweep) (mapped int64, err error) {
	if n.level == 0 {
		i := n.divide(from)
		j := n.divide(to)
		mapped = sweep.free(n, i, j)
		n.ends, n.addresses = slices.Delete(n.ends, i, j), slices.Delete(n.addresses, i, j)
		n.shift(i, from-to)
		n.join(i)
		return mapped, nil
	}

	// Only the first and the last child in the range can survive. Going backwards keeps the offsets of the
	// children that are still to come.
	first := n.search(from)
	for i := n.search(to - 1); i >= first; i-- {
		start, end := n.start(i), n.ends[i]
		lo, hi := max(from, start), min(to, end)
		if lo == start && hi == end {
			mapped += n.children[i].mapped
			if err := t.discard(n.subtree(i), n.children[i].node, sweep); err != nil {
				return 0, err
			}
			n.ends, n.children = slices.Delete(n.ends, i, i+1), slices.Delete(n.children, i, i+1)
		} else {
			c, err := t.edit(n, i)
			if err != nil {
				return 0, err
			}
			cut, err := t.collapse(c, lo-start, hi-start, sweep)
			if err != nil {
				return 0, err
			}
			mapped += cut
			n.children[i].mapped -= cut
		}
		n.shift(i, lo-hi)
	}
	for i := first + 1; i >= first; i-- {
		if err := t.rebalance(n, i); err != nil {
			return 0, err
		}
	}
	return mapped, nil
}

// rebalance splits child i of n if an edit left it overfull. If it is nearly empty, it merges with a sibling, and
// the two share the entries if one node cannot hold them.
func (t *Tree) rebalance(n *node, i int) error {
	if i >= len(n.children) || n.children[i].id != dirtyNode {
		return nil
	}
	if entries := len(n.children[i].node.ends); entries < max(2, t.config.Fanout/4) && len(n.children) > 1 {
		i = max(0, i-1)
		left, err := t.edit(n, i)
		if err != nil {
			return err
		}
		right, err := t.edit(n, i+1)
		if err != nil {
			return err
		}
		seam := len(left.ends)
		right.moveTail(0, left)
		if left.level == 0 {
			left.join(seam)
		}
		n.children[i].mapped += n.children[i+1].mapped
		n.ends, n.children = slices.Delete(n.ends, i, i+1), slices.Delete(n.children, i+1, i+2)
		t.retire(dirtyNode)
	}
	if len(n.children[i].node.ends) > t.config.Fanout {
		t.split(n, i, false)
	}
	return nil
}

// discard frees or detaches a whole subtree. Its top node is n, if that is in memory.
func (t *Tree) discard(s subtree, n *node, sweep *Sweep) (err error) {
	if s.id == lostNode {
		return nil
	}
	if s.id != dirtyNode {
		if sweep.Budget <= 0 {
			t.detached, sweep.Detached = append(t.detached, s), true
			return nil
		}
		sweep.Budget--
	}
	if n == nil {
		if n, err = t.load(s); err != nil {
			return err
		}
	}
	t.retire(s.id)
	sweep.free(n, 0, len(n.addresses))
	for i, c := range n.children {
		if err := t.discard(n.subtree(i), c.node, sweep); err != nil {
			return err
		}
	}
	return nil
}

// HasDetached reports whether Reclaim has work to do.
func (t *Tree) HasDetached() bool { return len(t.detached) > 0 }

// Reclaim frees detached subtrees until there are none or the budget has run out.
func (t *Tree) Reclaim(sweep *Sweep) error {
	for sweep.Budget > 0 && t.HasDetached() {
		last := len(t.detached) - 1
		s := t.detached[last]
		t.detached, sweep.Detached = t.detached[:last], true
		if err := t.discard(s, nil, sweep); err != nil {
			return err
		}
	}
	return nil
}

// ForgetDetached gives up the detached subtrees, for a repair that frees their records by other means.
func (t *Tree) ForgetDetached() { t.detached = nil }
