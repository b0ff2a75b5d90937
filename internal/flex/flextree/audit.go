package flextree

import (
	"fmt"
	"slices"
)

// Detached is the offset that an Audit reports for an extent in a detached subtree.
const Detached = -1

// Audit is what a full walk of a tree found.
type Audit struct {
	// Nodes holds the stored nodes that the tree accounts for: in use, detached, or to go at the next checkpoint.
	Nodes map[uint64]bool
	// Problems describes each broken invariant. A damaged node is not one: it shows as lost extents.
	Problems []string
}

// Audit calls visit with every extent, those of detached subtrees last, and verifies the invariants. A node that
// cannot be in the place where it is named shows as lost. Audit needs the tree to itself, and fills no cache.
func (t *Tree) Audit(visit func(off int64, e Extent) error) (Audit, error) {
	a := auditor{tree: t, visit: visit, Audit: Audit{Nodes: make(map[uint64]bool)}}
	for _, id := range t.obsolete {
		a.Nodes[id] = true
	}
	if err := a.walk(t.root, 0); err != nil {
		return a.Audit, err
	}
	for _, s := range t.detached {
		if err := a.descend(s, nil, Detached); err != nil {
			return a.Audit, err
		}
	}
	if t.mapped != t.root.mapped() || t.dirty != a.dirty {
		a.problem("the tree's totals disagree with its nodes")
	}
	return a.Audit, nil
}

type auditor struct {
	Audit
	tree  *Tree
	visit func(int64, Extent) error
	dirty int
}

func (a *auditor) problem(format string, args ...any) {
	a.Problems = append(a.Problems, fmt.Sprintf(format, args...))
}

func (a *auditor) walk(n *node, base int64) (err error) {
	if len(n.ends) > MaxFanout || !slices.IsSorted(n.ends) {
		a.problem("the node at offset %d is overfull or out of order", base)
	}
	for i := 0; i < len(n.ends) && err == nil; i++ {
		off := base
		if base != Detached {
			off += n.start(i)
		}
		if n.level == 0 {
			err = a.visit(off, n.extent(i))
		} else {
			err = a.descend(n.subtree(i), n.children[i].node, off)
		}
	}
	return err
}

func (a *auditor) descend(s subtree, n *node, off int64) (err error) {
	switch {
	case s.id == dirtyNode:
		a.dirty++
	case s.id == lostNode:
	case a.Nodes[s.id] || s.id >= a.tree.nextNode:
		a.problem("node %d is named twice, or before it was written", s.id)
		n = standIn(s)
	default:
		a.Nodes[s.id] = true
	}
	if n == nil {
		if n, err = a.tree.load(s); err != nil {
			return err
		}
	}
	if len(n.ends) == 0 || n.level != s.level || n.size() != s.size || n.mapped() != s.mapped {
		a.problem("the node at offset %d disagrees with its parent", off)
	}
	return a.walk(n, off)
}
