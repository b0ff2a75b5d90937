package rask

import (
	"math/bits"
	"runtime"
	"sync/atomic"
)

// tree is an adaptive radix tree of leaves, keyed by the bytes of their anchors from the most significant.
// There is a node only where anchors differ. One writer at a time may change the tree beside any readers.
type tree[V any] struct {
	root  slot[V]
	bytes int // of the nodes; for writers only
}

// A slot holds a node or a leaf. While it changes from one to the other it holds both, and the node counts.
type slot[V any] struct {
	node atomic.Pointer[node[V]]
	leaf atomic.Pointer[leaf[V]]
}

func (s *slot[V]) set(n *node[V], l *leaf[V]) {
	if n != nil {
		s.node.Store(n)
	}
	if s.leaf.Load() != l {
		s.leaf.Store(l)
	}
	if n == nil && s.node.Load() != nil {
		s.node.Store(nil)
	}
}

func (s *slot[V]) copyFrom(o *slot[V]) { s.set(o.node.Load(), o.leaf.Load()) }

// find returns the leaf whose space holds position, which is below the greatest uint64. The tree must have a leaf.
func (t *tree[V]) find(position uint64) *leaf[V] {
	for {
		// A search that a split or merge overtakes can end too far left.
		if l := t.root.floor(position); l != nil && position < l.space.End {
			return l
		}
		runtime.Gosched()
	}
}

// floor returns the leaf under s with the greatest anchor that is at most key, or nil.
func (s *slot[V]) floor(key uint64) *leaf[V] {
	n := s.node.Load()
	if n == nil {
		if l := s.leaf.Load(); l != nil && l.space.Start <= key {
			return l
		}
		return nil
	}
	if key < n.base {
		return nil
	}
	digit := int(min((key-n.base)>>n.shift, fanout-1))
	for digit = n.previous(digit); digit >= 0; digit = n.previous(digit - 1) {
		if l := n.child(digit).floor(key); l != nil {
			return l
		}
	}
	return nil
}

// put adds l, in place of any leaf with the same anchor.
func (t *tree[V]) put(l *leaf[V]) {
	key, s := l.space.Start, &t.root
	for n := s.node.Load(); n != nil; n = s.node.Load() {
		if key < n.base || (key-n.base)>>n.shift >= fanout {
			t.fork(s, n.base, l)
			return
		}
		digit := n.digit(key)
		if n.previous(digit) != digit {
			t.replace(s, n, n.with(digit, l))
			return
		}
		s = n.child(digit)
	}
	if old := s.leaf.Load(); old != nil && old.space.Start != key {
		t.fork(s, old.space.Start, l)
		return
	}
	s.set(nil, l)
}

// fork puts a node in s, at the first byte where l's anchor differs from key, which stands for what s held.
func (t *tree[V]) fork(s *slot[V], key uint64, l *leaf[V]) {
	anchor := l.space.Start
	shift := uint8(bits.Len64(key^anchor)-1) &^ 7
	n := &node[V]{base: key >> shift >> 8 << 8 << shift, shift: shift, children: make([]slot[V], 2)}
	n.setPresent(n.digit(key))
	n.setPresent(n.digit(anchor))
	n.child(n.digit(key)).copyFrom(s)
	n.child(n.digit(anchor)).set(nil, l)
	t.bytes += n.bytes()
	s.set(n, nil)
}

// remove takes l out, unless another leaf has taken its anchor. The tree must have that anchor and one more.
func (t *tree[V]) remove(l *leaf[V]) {
	for s := &t.root; ; {
		n := s.node.Load()
		digit := n.digit(l.space.Start)
		child := n.child(digit)
		if child.node.Load() != nil {
			s = child
			continue
		}
		if child.leaf.Load() != l {
			return
		}
		if rest := n.without(digit); len(rest.children) > 1 {
			t.replace(s, n, rest)
		} else {
			t.bytes -= n.bytes()
			s.copyFrom(&rest.children[0])
		}
		return
	}
}

func (t *tree[V]) replace(s *slot[V], old, next *node[V]) {
	t.bytes += next.bytes() - old.bytes()
	s.set(next, nil)
}

// reset makes l the only leaf.
func (t *tree[V]) reset(l *leaf[V]) {
	t.root.set(nil, l)
	t.bytes = 0
}
