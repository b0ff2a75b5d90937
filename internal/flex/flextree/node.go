package flextree

import (
	"runtime"
	"slices"
)

// MaxFanout is the most entries that a node holds.
const MaxFanout = 64

// nodeRoom allows for the entries that an insert adds before the parent splits the node.
const nodeRoom = MaxFanout + 2

// Node numbers below firstNode are not those of stored nodes.
const (
	dirtyNode uint64 = iota // changed since the last checkpoint
	lostNode                // lay below a damaged node
	firstNode
)

// A node is a leaf of extents (level 0) or a branch of children one level down.
//
// Its offsets are partial: they count from the node's own start. So in a branch, ends[i-1] is both the pivot before
// child i and that child's shift, and an entry's true offset is the sum of the shifts on its path.
type node struct {
	ends      []int64   // where each entry ends; strictly increasing
	addresses []Address // of a leaf
	children  []child   // of a branch
	level     int

	// What ends and addresses point to, unless a merge has outgrown it.
	endsRoom      [nodeRoom]int64
	addressesRoom [nodeRoom]Address
}

type child struct {
	node   *node // nil if not loaded; never nil if dirty
	id     uint64
	mapped int64
}

func newNode(level int) *node {
	n := &node{level: level}
	n.ends = n.endsRoom[:0]
	if level == 0 {
		n.addresses = n.addressesRoom[:0]
	}
	return n
}

// prefetch reads a word from each cache line of a leaf. An edit of a large tree mostly waits for memory, and these
// loads depend on nothing but n, so it waits once and not for the header, the offsets and the addresses in turn.
func (n *node) prefetch() {
	var sum uint64
	for i := 0; i < nodeRoom; i += 8 {
		sum += uint64(n.endsRoom[i])
	}
	for i := 0; i < nodeRoom; i += 4 {
		sum += n.addressesRoom[i].Record
	}
	runtime.KeepAlive(sum)
}

// start is the partial offset of entry i, which may be one past the last.
func (n *node) start(i int) int64 {
	if i == 0 {
		return 0
	}
	return n.ends[i-1]
}

func (n *node) size() int64 { return n.start(len(n.ends)) }

func (n *node) extent(i int) Extent { return Extent{n.ends[i] - n.start(i), n.addresses[i]} }

func (n *node) subtree(i int) subtree {
	return subtree{id: n.children[i].id, level: n.level - 1, size: n.ends[i] - n.start(i), mapped: n.children[i].mapped}
}

func (n *node) mapped() (sum int64) {
	for i := range n.addresses {
		sum += n.extent(i).mapped()
	}
	for _, c := range n.children {
		sum += c.mapped
	}
	return sum
}

// search returns the entry that holds off, or the number of entries if none does.
func (n *node) search(off int64) int { return countAtMost(n.ends, off) }

// countAtMost searches sorted ends without branching on them. A binary search of a cold node waits for one cache
// miss after another, while these loads go out together.
func countAtMost(ends []int64, off int64) int {
	const stride = 8
	i := 0
	for j := stride - 1; j < len(ends); j += stride {
		i += stride * atMost(ends[j], off)
	}
	for _, end := range ends[i:min(i+stride, len(ends))] {
		i += atMost(end, off)
	}
	return i
}

func atMost(a, b int64) int {
	if a <= b {
		return 1
	}
	return 0
}

// shift moves the ends of entry i and those after it.
func (n *node) shift(i int, by int64) {
	ends := n.ends[i:]
	for j := range ends {
		ends[j] += by
	}
}

// divide makes off a boundary between the extents of a leaf, and returns the index of the one that starts there.
func (n *node) divide(off int64) int {
	i := n.search(off)
	into := off - n.start(i)
	if into == 0 {
		return i
	}
	n.ends = slices.Insert(n.ends, i, off)
	n.addresses = slices.Insert(n.addresses, i+1, n.addresses[i].advance(into))
	return i + 1
}

// join makes extents i-1 and i of a leaf one, if both exist and the second continues the first.
func (n *node) join(i int) {
	if i == 0 || i >= len(n.ends) {
		return
	}
	if before := n.extent(i - 1); before.advance(before.Len) == n.addresses[i] {
		n.ends = slices.Delete(n.ends, i-1, i)
		n.addresses = slices.Delete(n.addresses, i, i+1)
	}
}

// moveTail appends the entries from i on to dst, rebasing their partial offsets.
func (n *node) moveTail(i int, dst *node) {
	rebase := dst.size() - n.start(i)
	for _, end := range n.ends[i:] {
		dst.ends = append(dst.ends, end+rebase)
	}
	n.ends = n.ends[:i]
	if n.level == 0 {
		dst.addresses = append(dst.addresses, n.addresses[i:]...)
		n.addresses = n.addresses[:i]
	} else {
		dst.children = append(dst.children, n.children[i:]...)
		n.children = slices.Delete(n.children, i, len(n.children))
	}
}
