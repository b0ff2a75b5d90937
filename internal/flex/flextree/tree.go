// Package flextree is the FlexTree of Chen et al., "Building an Efficient Key-Value Store with Lightweight
// In-place Updates": a B+-tree of extents in which shifting all that follows an offset changes one node on each level.
//
// Nodes are stored copy-on-write and loaded as needed. The invariants:
//
//  1. The extents tile [0, Size) with no gap, and none is empty. A hole is an extent too.
//  2. Every leaf is at level 0, and only the root may be empty.
//  3. A parent knows the size and the mapped bytes of each child, and a child that disagrees is damaged.
//  4. The ancestors of a dirty node are dirty, so a clean subtree can be dropped from memory or detached whole.
package flextree

import (
	"errors"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// Config is what a Tree needs from its owner.
type Config struct {
	// Fanout is the number of entries past which a node splits, from 4 to MaxFanout.
	Fanout int
	// CachedNodes bounds the clean nodes in memory.
	CachedNodes int
	// ReadNode returns a node that Checkpoint put, for the tree to read at once. Readers call it in parallel.
	// ErrNotFound and ErrCorrupt make the node's range lost; other errors fail the call.
	ReadNode func(id uint64) ([]byte, error)
}

// Tree maps an address space to extents. Any number of goroutines may read it, or one may change it.
// After an error from a change, discard it.
type Tree struct {
	config   Config
	root     *node // stored by the owner, so it has no number
	mapped   int64
	nextNode uint64
	detached []subtree // cut away, but not yet freed
	dirty    int       // nodes, apart from the root
	obsolete []uint64  // stored nodes that the next checkpoint deletes

	cacheMu sync.Mutex // guards cached and, among readers, every child.node
	cached  int        // at least the clean nodes in memory
}

// subtree is all that is known of a stored node without reading it.
type subtree struct {
	id           uint64
	level        int
	size, mapped int64
}

// New returns an empty tree.
func New(config Config) *Tree { return &Tree{config: config, root: newNode(0), nextNode: firstNode} }

// Size is the length of the address space.
func (t *Tree) Size() int64 { return t.root.size() }

// Mapped is Size less the holes.
func (t *Tree) Mapped() int64 { return t.mapped }

// HasAtMost reports whether the tree is one leaf of no more than the given number of extents.
func (t *Tree) HasAtMost(extents int) bool { return t.root.level == 0 && len(t.root.ends) <= extents }

// Visit calls visit in order with the part of each extent that lies in [from, to), until it returns false.
func (t *Tree) Visit(from, to int64, visit func(off int64, e Extent) bool) error {
	if from >= to {
		return nil
	}
	_, err := t.visit(t.root, 0, from, to, false, visit)
	return err
}

// NextHole returns the first offset from off on that is in a hole, or else Size.
func (t *Tree) NextHole(off int64) (int64, error) {
	found := t.Size()
	_, err := t.visit(t.root, 0, off, found, true, func(off int64, e Extent) bool {
		if e.Record == Hole {
			found = off
		}
		return e.Record != Hole
	})
	return found, err
}

// visit walks n, whose shifts add up to base. With skipDense it leaves out subtrees that have no hole.
func (t *Tree) visit(n *node, base, from, to int64, skipDense bool, visit func(int64, Extent) bool) (more bool, err error) {
	for i := n.search(from - base); i < len(n.ends) && base+n.start(i) < to; i++ {
		start, end := base+n.start(i), base+n.ends[i]
		if n.level == 0 {
			off := max(start, from)
			if !visit(off, Extent{min(end, to) - off, n.addresses[i].advance(off - start)}) {
				return false, nil
			}
			continue
		}
		if skipDense && n.children[i].mapped == end-start {
			continue
		}
		c, err := t.child(n, i)
		if err != nil {
			return false, err
		}
		if more, err := t.visit(c, start, from, to, skipDense, visit); !more {
			return false, err
		}
	}
	return true, nil
}

// child returns child i of n, loading it if need be.
func (t *Tree) child(n *node, i int) (*node, error) {
	t.cacheMu.Lock()
	c := n.children[i].node
	t.cacheMu.Unlock()
	if c != nil {
		return c, nil
	}
	c, err := t.load(n.subtree(i))
	if err != nil {
		return nil, err
	}
	t.cacheMu.Lock()
	defer t.cacheMu.Unlock()
	t.makeRoom()
	n.children[i].node = c
	t.cached++
	return c, nil
}

// load reads a node. A damaged one gets a stand-in, so that the rest of the space stays usable and the range can
// still be overwritten or cut.
func (t *Tree) load(s subtree) (*node, error) {
	if s.id == lostNode {
		return standIn(s), nil
	}
	stored, err := t.config.ReadNode(s.id)
	var n *node
	if err == nil {
		n, err = decodeNode(stored, s)
	}
	if errors.Is(err, device.ErrCorrupt) || errors.Is(err, device.ErrNotFound) {
		return standIn(s), nil
	}
	return n, err
}

func standIn(s subtree) *node {
	if s.level > 0 {
		return &node{level: s.level, ends: []int64{s.size}, children: []child{{id: lostNode, mapped: s.mapped}}}
	}
	n := new(node)
	if s.mapped > 0 {
		n.ends, n.addresses = append(n.ends, s.mapped), append(n.addresses, Address{Record: LostData})
	}
	if s.mapped < s.size {
		n.ends, n.addresses = append(n.ends, s.size), append(n.addresses, Address{Record: LostHole})
	}
	return n
}

// makeRoom empties a full cache of its leaves, and of its branches too if they alone fill half of it.
// The caller holds cacheMu, or is the writer.
func (t *Tree) makeRoom() {
	if t.cached < t.config.CachedNodes {
		return
	}
	if t.cached = t.root.evict(0); t.cached > t.config.CachedNodes/2 {
		t.cached = t.root.evict(maxLevel)
	}
}

// evict drops the clean nodes below n that are at or under level, and counts the clean ones that stay.
func (n *node) evict(level int) (kept int) {
	for i := range n.children {
		switch c := &n.children[i]; {
		case c.node == nil:
		case c.id == dirtyNode:
			kept += c.node.evict(level)
		case c.node.level <= level:
			c.node = nil
		default:
			kept += 1 + c.node.evict(level)
		}
	}
	return kept
}
