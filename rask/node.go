package rask

import (
	"math/bits"
	"sync/atomic"
)

const (
	fanout = 256
	// A node becomes direct above maxPacked children, and packed again below minDirect.
	maxPacked = 48
	minDirect = 36
)

// A node branches on one byte of the anchors, its digit. It adapts to its number of children. A packed node has
// a slot for each child, in order, and is replaced to gain or lose one. A direct node has a slot for every digit.
type node[V any] struct {
	base     uint64 // the bytes above the digit, which all anchors below share, and then zeros
	shift    uint8  // of the digit
	present  [fanout / 64]atomic.Uint64
	children []slot[V]
}

func (n *node[V]) digit(key uint64) int { return int(uint8(key >> n.shift)) }

func (n *node[V]) direct() bool { return len(n.children) == fanout }

func (n *node[V]) setPresent(digit int) { n.present[digit/64].Or(1 << (digit % 64)) }

func (n *node[V]) bytes() int { return sizeOf[node[V]]() + len(n.children)*sizeOf[slot[V]]() }

// previous returns the greatest digit with a child that is at most digit, or -1.
func (n *node[V]) previous(digit int) int {
	for ; digit >= 0; digit = digit&^63 - 1 {
		if word := n.present[digit>>6].Load() << (63 - digit&63); word != 0 {
			return digit - bits.LeadingZeros64(word)
		}
	}
	return -1
}

// rank returns the number of children below digit.
func (n *node[V]) rank(digit int) int {
	rank := 0
	for i := range digit >> 6 {
		rank += bits.OnesCount64(n.present[i].Load())
	}
	if low := digit & 63; low > 0 {
		rank += bits.OnesCount64(n.present[digit>>6].Load() << (64 - low))
	}
	return rank
}

func (n *node[V]) child(digit int) *slot[V] {
	if n.direct() {
		return &n.children[digit]
	}
	return &n.children[n.rank(digit)]
}

// with returns n, or its replacement, with l as a new child.
func (n *node[V]) with(digit int, l *leaf[V]) *node[V] {
	if !n.direct() {
		size := len(n.children) + 1
		if size > maxPacked {
			size = fanout
		}
		next := n.resized(size, digit)
		next.child(digit).set(nil, l)
		return next
	}
	n.children[digit].set(nil, l)
	n.setPresent(digit)
	return n
}

// without returns n, or its replacement, less one child.
func (n *node[V]) without(digit int) *node[V] {
	if size := n.rank(fanout) - 1; !n.direct() || size < minDirect {
		return n.resized(size, digit)
	}
	n.present[digit/64].And(^(uint64(1) << (digit % 64)))
	n.children[digit].set(nil, nil)
	return n
}

// resized returns a copy of n with size slots, in which digit is absent if it was present, and the reverse.
func (n *node[V]) resized(size, digit int) *node[V] {
	next := &node[V]{base: n.base, shift: n.shift, children: make([]slot[V], size)}
	for i := range n.present {
		word := n.present[i].Load()
		if i == digit/64 {
			word ^= 1 << (digit % 64)
		}
		next.present[i].Store(word)
	}
	for d := n.previous(fanout - 1); d >= 0; d = n.previous(d - 1) {
		if d != digit {
			next.child(d).copyFrom(n.child(d))
		}
	}
	return next
}
