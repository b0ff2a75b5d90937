package flextree

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

// nodeMap stores nodes, and counts their reads.
type nodeMap struct {
	nodes map[uint64][]byte
	reads int
}

func (m *nodeMap) PutNode(id uint64, stored []byte) { m.nodes[id] = bytes.Clone(stored) }
func (m *nodeMap) DeleteNode(id uint64)             { delete(m.nodes, id) }

func newStored(fanout, cached int) (*nodeMap, Config) {
	m := &nodeMap{nodes: make(map[uint64][]byte)}
	return m, Config{Fanout: fanout, CachedNodes: cached, ReadNode: func(id uint64) ([]byte, error) {
		m.reads++
		if stored, ok := m.nodes[id]; ok {
			return stored, nil
		}
		return nil, device.ErrNotFound
	}}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func recordExtent(i int, length int64) Extent {
	return Extent{length, Address{Record: FirstRecord + uint64(i), RecordLen: uint32(length)}}
}

// reload stores t, and returns it with only its root in memory.
func reload(tb testing.TB, t *Tree, m *nodeMap) *Tree {
	tb.Helper()
	t, err := Decode(t.Checkpoint(nil, m), t.config)
	must(tb, err)
	return t
}

func appended(tb testing.TB, config Config, extents int) *Tree {
	t := New(config)
	for i := range extents {
		must(tb, t.Insert(t.Size(), recordExtent(i, 10)))
	}
	return t
}

// byteAddresses lists the address of each byte of e.
func byteAddresses(e Extent) (all []Address) {
	for i := range e.Len {
		all = append(all, e.advance(i))
	}
	return all
}

func (n *node) inMemory() int {
	count := 1
	for _, c := range n.children {
		if c.node != nil {
			count += c.node.inMemory()
		}
	}
	return count
}

func TestAgreesWithAddressPerByte(t *testing.T) {
	for _, fanout := range []int{4, 5, 9, MaxFanout} {
		rng := rand.New(rand.NewPCG(uint64(fanout), 0))
		m, config := newStored(fanout, 8)
		tree, sweep := New(config), Sweep{}
		var model []Address
		var inserted, freed int64
		for step := range 4000 {
			off := rng.IntN(len(model) + 1)
			sweep.Budget = 2
			if rng.IntN(4) > 0 {
				e := recordExtent(step, 1+rng.Int64N(8))
				if rng.IntN(8) == 0 {
					e.Address = Address{}
				}
				must(t, tree.Insert(int64(off), e))
				model = slices.Insert(model, off, byteAddresses(e)...)
				inserted += e.mapped()
			} else if end := min(len(model), off+1+rng.IntN(8+1000*(rng.IntN(100)/99))); off < end {
				must(t, tree.Collapse(int64(off), int64(end), &sweep))
				model = slices.Delete(model, off, end)
			}
			if step%97 != 0 || len(model) == 0 {
				continue
			}
			var got []Address
			must(t, tree.Visit(0, math.MaxInt64, func(_ int64, e Extent) bool {
				got = append(got, byteAddresses(e)...)
				return true
			}))
			audit, err := tree.Audit(func(int64, Extent) error { return nil })
			if !slices.Equal(got, model) || err != nil || len(audit.Problems) > 0 || len(audit.Nodes) != len(m.nodes) {
				t.Fatalf("fanout %d, step %d: differs from the model or leaks: %v, %q", fanout, step, err, audit.Problems)
			}
			tree = reload(t, tree, m)
		}
		must(t, tree.Collapse(0, tree.Size(), &sweep))
		sweep.Budget = math.MaxInt
		must(t, tree.Reclaim(&sweep))
		tree.Checkpoint(nil, m)
		for _, e := range sweep.Freed {
			freed += e.Len
		}
		if freed != inserted || len(m.nodes) > 0 {
			t.Errorf("fanout %d: freed %d of %d bytes, and left %d nodes", fanout, freed, inserted, len(m.nodes))
		}
	}
}

func TestShiftTouchesOnePath(t *testing.T) {
	m, config := newStored(MaxFanout, 100)
	tree := reload(t, appended(t, config, 100_000), m)
	must(t, tree.Insert(5, recordExtent(100_000, 1)))
	// The nodes on the path were full, so each has split.
	if puts, _ := tree.Backlog(); tree.root.level != 2 || m.reads != 2 || puts != 4 {
		t.Errorf("with the root at level %d, read %d nodes and dirtied %d", tree.root.level, m.reads, puts)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	const cached = 20
	m, config := newStored(8, cached)
	tree := reload(t, appended(t, config, 20_000), m)
	for off := int64(0); off < tree.Size(); off += 70 {
		must(t, tree.Visit(off, off+1, func(int64, Extent) bool { return true }))
		if n := tree.root.inMemory(); n > cached+1 {
			t.Fatalf("%d nodes in memory at offset %d", n, off)
		}
	}
}

func TestTreeShrinks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	m, config := newStored(16, 1000)
	tree := appended(t, config, 10_000)
	for tree.Size() > 1000 {
		off := 10 * rng.Int64N(tree.Size()/10)
		must(t, tree.Collapse(off, off+10, new(Sweep)))
	}
	if tree.Checkpoint(nil, m); len(m.nodes) > 100/4+6 {
		t.Errorf("100 extents take %d nodes", len(m.nodes))
	}
}

func FuzzDecode(f *testing.F) {
	m, config := newStored(4, 8)
	tree := reload(f, appended(f, config, 100), m)
	f.Add(tree.Checkpoint(nil, m))
	f.Add(appended(f, config, 3).Checkpoint(nil, m))
	f.Fuzz(func(t *testing.T, stored []byte) {
		tree, err := Decode(stored, config)
		if err != nil {
			if !errors.Is(err, device.ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		var size int64
		_, err = tree.Audit(func(off int64, e Extent) error {
			if off != Detached {
				size += e.Len
			}
			return nil
		})
		if err != nil || size != tree.Size() {
			t.Fatalf("extents cover %d of %d bytes: %v", size, tree.Size(), err)
		}
		must(t, tree.Collapse(size/3, size/2+1, &Sweep{Budget: 5}))
		must(t, tree.Insert(size/3, Extent{Len: 1}))
	})
}

func FuzzDecodeNode(f *testing.F) {
	_, config := newStored(4, 8)
	f.Add(appendNode(nil, appended(f, config, 3).root), 0, int64(30), int64(30))
	f.Add([]byte{1, 1, 9, 2, 7}, 1, int64(9), int64(7))
	f.Fuzz(func(t *testing.T, stored []byte, level int, size, mapped int64) {
		want := subtree{level: level, size: size, mapped: mapped}
		n, err := decodeNode(stored, want)
		if err != nil {
			if !errors.Is(err, device.ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		again, err := decodeNode(appendNode(nil, n), want)
		if err != nil || !slices.Equal(again.ends, n.ends) || !slices.Equal(again.addresses, n.addresses) ||
			!slices.Equal(again.children, n.children) {
			t.Fatalf("changed by a round trip: %v", err)
		}
	})
}
