package flextree

import (
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"
)

// absoluteNode is the baseline: a B+-tree with the same fanout and search as a FlexTree, whose offsets are
// absolute. A shift reads and writes only the dense arrays of offsets.
type absoluteNode struct {
	ends      []int64
	addresses []Address
	children  []*absoluteNode
}

type absoluteTree struct{ root *absoluteNode }

func (t *absoluteTree) insert(off int64, e Extent) {
	if right := t.root.insert(0, off, e); right != nil {
		t.root = &absoluteNode{ends: []int64{t.root.end(), right.end()}, children: []*absoluteNode{t.root, right}}
	}
}

func (n *absoluteNode) end() int64 { return n.ends[len(n.ends)-1] }

// insert adds e to n, which begins at start, and returns n's second half if it had to split.
func (n *absoluteNode) insert(start, off int64, e Extent) *absoluteNode {
	i := countAtMost(n.ends, off-1)
	if i > 0 {
		start = n.ends[i-1]
	}
	if n.children == nil {
		if off > start {
			if off < n.ends[i] {
				n.ends = slices.Insert(n.ends, i, off)
				n.addresses = slices.Insert(n.addresses, i+1, n.addresses[i].advance(off-start))
			}
			i++
		}
		n.ends, n.addresses = slices.Insert(n.ends, i, off), slices.Insert(n.addresses, i, e.Address)
		n.shift(i, e.Len)
	} else {
		right := n.children[i].insert(start, off, e)
		n.ends[i] += e.Len
		n.shift(i+1, e.Len)
		if right != nil {
			n.ends, n.children = slices.Insert(n.ends, i, n.children[i].end()), slices.Insert(n.children, i+1, right)
		}
	}
	if len(n.ends) <= MaxFanout {
		return nil
	}
	half := len(n.ends) / 2
	right := &absoluteNode{ends: append(make([]int64, 0, nodeRoom), n.ends[half:]...)}
	n.ends = n.ends[:half]
	if n.children == nil {
		right.addresses, n.addresses = append(make([]Address, 0, nodeRoom), n.addresses[half:]...), n.addresses[:half]
	} else {
		right.children, n.children = slices.Clone(n.children[half:]), n.children[:half]
	}
	return right
}

// shift moves entry i, those after it, and everything below them.
func (n *absoluteNode) shift(i int, by int64) {
	ends := n.ends[i:]
	for j := range ends {
		ends[j] += by
	}
	if n.children != nil {
		for _, c := range n.children[i:] {
			c.shift(0, by)
		}
	}
}

// toAbsolute copies a tree node for node, so that the baseline starts with the same shape.
func toAbsolute(n *node, base int64) *absoluteNode {
	a := &absoluteNode{ends: make([]int64, 0, nodeRoom)}
	for _, end := range n.ends {
		a.ends = append(a.ends, base+end)
	}
	if n.level == 0 {
		a.addresses = append(make([]Address, 0, nodeRoom), n.addresses...)
	}
	for i, c := range n.children {
		a.children = append(a.children, toAbsolute(c.node, base+n.start(i)))
	}
	return a
}

func (n *absoluteNode) appendExtents(ends []int64, addresses []Address) ([]int64, []Address) {
	if n.children == nil {
		return append(ends, n.ends...), append(addresses, n.addresses...)
	}
	for _, c := range n.children {
		ends, addresses = c.appendExtents(ends, addresses)
	}
	return ends, addresses
}

// inserter inserts 4 KiB extents at random byte offsets. Nearly every one divides another, and so adds two.
type inserter struct {
	rng   *rand.Rand
	count int
}

func (in *inserter) next() (int64, Extent) {
	const length = 4096
	off := in.rng.Int64N(int64(in.count)*length + 1)
	in.count++
	return off, recordExtent(in.count, length)
}

func TestBaselineAgrees(t *testing.T) {
	in := inserter{rng: rand.New(rand.NewPCG(1, 0))}
	tree, baseline := New(Config{Fanout: MaxFanout}), absoluteTree{new(absoluteNode)}
	for range 5000 {
		off, e := in.next()
		must(t, tree.Insert(off, e))
		baseline.insert(off, e)
	}
	ends, addresses := toAbsolute(tree.root, 0).appendExtents(nil, nil)
	wantEnds, wantAddresses := baseline.root.appendExtents(nil, nil)
	if !slices.Equal(ends, wantEnds) || !slices.Equal(addresses, wantAddresses) {
		t.Error("the trees hold different extents")
	}
}

// scatter moves the leaves in memory to a random order, which is how random inserts allocate them.
func (t *absoluteTree) scatter(rng *rand.Rand) {
	leaves := t.root.appendLeaves(nil)
	rng.Shuffle(len(leaves), func(i, j int) { leaves[i], leaves[j] = leaves[j], leaves[i] })
	for _, slot := range leaves {
		old := *slot
		*slot = &absoluteNode{ends: append(make([]int64, 0, nodeRoom), old.ends...), addresses: old.addresses}
	}
}

func (n *absoluteNode) appendLeaves(slots []**absoluteNode) []**absoluteNode {
	for i, c := range n.children {
		if c.children == nil {
			slots = append(slots, &n.children[i])
		}
		slots = c.appendLeaves(slots)
	}
	return slots
}

// BenchmarkRandomInsert times the inserts that take a FlexTree from 950,000 to 1,050,000 extents, and inserts into
// a baseline of the same shape at 1,000,000. Building that one by its own inserts would take minutes, so it is a copy,
// timed with its leaves in order in memory, which is its best case, and scattered as its own inserts leave them.
// Each figure is that of its fastest round.
func BenchmarkRandomInsert(b *testing.B) {
	const extents, flexInserts, baselineInserts = 1_000_000, 50_000, 300
	flex, scattered, ordered := math.Inf(1), math.Inf(1), math.Inf(1)
	perInsert := func(count int, insert func()) float64 {
		start := time.Now()
		for range count {
			insert()
		}
		return float64(time.Since(start)) / float64(count)
	}
	for b.Loop() {
		var in inserter
		var tree *Tree
		insert := func() {
			if err := tree.Insert(in.next()); err != nil {
				b.Fatal(err)
			}
		}
		build := func(inserts int) {
			in, tree = inserter{rng: rand.New(rand.NewPCG(1, 0))}, New(Config{Fanout: MaxFanout})
			runtime.GC()
			perInsert(inserts, insert)
		}
		build(extents/2 - flexInserts/2)
		flex = min(flex, perInsert(flexInserts, insert))

		build(extents / 2)
		baseline := absoluteTree{toAbsolute(tree.root, 0)}
		runtime.GC()
		ordered = min(ordered, perInsert(baselineInserts, func() { baseline.insert(in.next()) }))
		baseline.scatter(in.rng)
		runtime.GC()
		scattered = min(scattered, perInsert(baselineInserts, func() { baseline.insert(in.next()) }))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(flex, "flextree-ns")
	b.ReportMetric(scattered, "b+tree-ns")
	b.ReportMetric(scattered/flex, "x-b+tree")
	b.ReportMetric(ordered/flex, "x-ordered-b+tree")
}
