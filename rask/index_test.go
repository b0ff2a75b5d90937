package rask

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

// In these tests a value is the address of its range's first block, and each further block has the next address.

func divideAddress(whole Range, address uint64, part Range) uint64 {
	return address + part.Start - whole.Start
}

func mergeAddresses(left Range, a uint64, _ Range, b uint64) (uint64, bool) {
	return a, a+left.Len() == b
}

func newAddressIndex() *Index[uint64] { return New(divideAddress, mergeAddresses) }

func pieces[V any](x *Index[V], r Range) (all []entry[V]) {
	for part, v := range x.Get(r) {
		all = append(all, entry[V]{part, v})
	}
	return all
}

// shape counts what checkStructure saw.
type shape struct{ leaves, overlapping, packed, direct int }

// checkStructure verifies the invariants and the accounting.
func checkStructure[V any](t *testing.T, x *Index[V], seen *shape) {
	t.Helper()
	want := Usage{Bytes: sizeOf[Index[V]]()}
	var next uint64
	var walk func(s *slot[V])
	walk = func(s *slot[V]) {
		if n := s.node.Load(); n != nil {
			if n.direct() {
				seen.direct++
			} else {
				seen.packed++
			}
			if n.rank(fanout) < 2 || s.leaf.Load() != nil {
				t.Fatalf("node %x has one child, or shares its slot", n.base)
			}
			want.Bytes += n.bytes()
			for i := range n.children {
				walk(&n.children[i])
			}
		} else if l := s.leaf.Load(); l != nil {
			if l.space.Start != next || l.space.empty() || x.tree.find(next) != l {
				t.Fatalf("leaf %v follows %d, or is misplaced", l.space, next)
			}
			next = l.space.End
			seen.leaves++
			want.add(l.usage())
			for i, e := range l.log() {
				if e.empty() || e.intersect(l.space) != e.Range {
					t.Fatalf("entry %v in leaf %v", e.Range, l.space)
				}
				if anyOverlaps(l.log()[:i], e.Range) {
					seen.overlapping++
				}
			}
		}
	}
	walk(&x.tree.root)
	if got := x.Usage(); got != want || x.used.Load() && next != math.MaxUint64 {
		t.Fatalf("usage %+v, want %+v; leaves end at %d", got, want, next)
	}
}

// modelled is an index beside a plain array of block addresses, in which zero is a hole.
// Block i is the positions from origin + i*stride, so that anchors can differ in any byte.
type modelled struct {
	*Index[uint64]
	blocks         []uint64
	origin, stride uint64
}

func (m *modelled) span(from, to int) Range {
	return Range{m.origin + uint64(from)*m.stride, m.origin + uint64(to)*m.stride}
}

func (m *modelled) put(from, to int, address uint64) {
	m.Put(m.span(from, to), address)
	for i := from; i < to; i++ {
		m.blocks[i] = address + uint64(i-from)*m.stride
	}
}

func (m *modelled) delete(from, to int) {
	m.Delete(m.span(from, to))
	clear(m.blocks[from:to])
}

func (m *modelled) check(t *testing.T, from, to int) {
	t.Helper()
	got := make([]uint64, to-from)
	rest := m.span(from, to)
	for r, address := range m.Get(rest) {
		if r.empty() || r.intersect(rest) != r {
			t.Fatalf("piece %v is empty or outside %v", r, rest)
		}
		rest.Start = r.End
		for p := r.Start; p < r.End; p += m.stride {
			got[int((p-m.origin)/m.stride)-from] = address + p - r.Start
		}
	}
	if !slices.Equal(got, m.blocks[from:to]) {
		t.Fatalf("blocks %d to %d:\n got %x\nwant %x", from, to, got, m.blocks[from:to])
	}
}

func TestAgreesWithBlockArray(t *testing.T) {
	steps := 120000
	if testing.Short() {
		steps = 25000
	}
	const blocks = 30000
	for seed, layout := range []Range{{0, 1}, {1<<32 - 999, 7}, {math.MaxUint64 - blocks, 1}, {0, 1<<49 + 12345}} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(uint64(seed), 1))
			m := &modelled{newAddressIndex(), make([]uint64, blocks), layout.Start, layout.End}
			var seen shape
			for step := range steps {
				// Phases alternate between the whole space and a hot corner of it.
				reach := []int{blocks, blocks, 600}[step/4000%3]
				from := r.IntN(reach)
				to := min(from+r.IntN([]int{3, 10, 64}[r.IntN(3)]), blocks)
				switch op := r.IntN(1000); {
				case op < 450:
					m.put(from, to, r.Uint64()|1)
				case op < 550: // rewrites from the same start
					for range 6 {
						m.put(from, to, r.Uint64()|1)
					}
				case op < 700: // mergeable with others of its kind
					m.put(from, to, m.span(from, to).Start+1)
				case op < 760:
					m.delete(from, to)
				case op == 760 && step%8 == 0:
					m.put(from, min(from+5000, blocks), r.Uint64()|1)
				case op == 761 && step%8 == 0:
					m.delete(from, min(from+5000, blocks))
				}
				m.check(t, max(from-20, 0), min(to+20, blocks))
				if step%1000 == 0 {
					m.check(t, 0, blocks)
					checkStructure(t, m.Index, &seen)
				}
			}
			for kind, name := range [eventKinds]string{
				"first-stage collection", "second-stage collection", "join of ranges",
				"clean split", "dividing split", "merge", "resplit",
			} {
				if m.events[kind] == 0 {
					t.Errorf("no %s happened", name)
				}
			}
			if seen.overlapping == 0 || seen.packed == 0 || layout.End == 1 && seen.direct == 0 {
				t.Errorf("saw only %+v", seen)
			}

			for _, i := range r.Perm(blocks / 100) {
				m.delete(100*i, 100*i+100)
				checkStructure(t, m.Index, &seen)
			}
			m.check(t, 0, blocks)
			if u := m.Usage(); u.Entries != 0 || u.Length != 0 || u.Bytes > 256 {
				t.Errorf("an emptied index holds %+v", u)
			}
		})
	}
}

func FuzzOperations(f *testing.F) {
	f.Add([]byte("\x01\x05\x01\x03\x09\x02\x04\x02\x00"))
	f.Fuzz(func(t *testing.T, script []byte) {
		m := &modelled{newAddressIndex(), make([]uint64, 512), 200, 1}
		for ; len(script) >= 3; script = script[3:] {
			from := int(script[0])
			to := from + int(script[1]>>(script[2]>>5))
			if kind := uint64(script[2] % 8); kind == 0 {
				m.delete(from, to)
			} else {
				m.put(from, to, kind<<32+uint64(from))
			}
		}
		m.check(t, 0, len(m.blocks))
		checkStructure(t, m.Index, &shape{})
	})
}

// Every one of these ranges crosses the median, so both halves of a split are as full as the whole was.
func TestNestedRangesSplitAgain(t *testing.T) {
	m := &modelled{New(divideAddress, nil), make([]uint64, 400), 0, 1}
	for i := range 200 {
		m.put(i, 400-i, uint64(i+1)<<32)
		m.check(t, 0, 400)
		checkStructure(t, m.Index, &shape{})
	}
	if m.events[dividingSplit] < 3 {
		t.Errorf("%d dividing splits", m.events[dividingSplit])
	}
}

func TestSplitsAvoidDividingRanges(t *testing.T) {
	x := New(divideAddress, nil)
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(1000) {
		x.Put(Range{uint64(10 * i), uint64(10*i + 7)}, 0)
	}
	if n := len(pieces(x, everything)); n != 1000 || x.events[cleanSplit] == 0 || x.events[dividingSplit] != 0 {
		t.Errorf("%d pieces after events %v", n, x.events)
	}
}

func TestResplitMovesAnchorOutOfHotRange(t *testing.T) {
	x := newAddressIndex()
	for i := range uint64(45) {
		x.Put(Range{10 * i, 10*i + 9}, i<<32)
	}
	anchor := x.tree.find(0).space.End
	hot := Range{anchor - 5, anchor + 5}
	for i := range uint64(2 * fragmentLimit) {
		x.Put(hot, i)
	}
	if got := pieces(x, hot); len(got) != 1 || x.events[leafResplit] != 1 {
		t.Errorf("pieces %v after events %v", got, x.events)
	}
}

func TestInterleavedWritesBecomeLongRanges(t *testing.T) {
	x := newAddressIndex()
	for i := range uint64(10000) {
		start := i%4<<30 + i/4*8
		x.Put(Range{start, start + 8}, start)
	}
	if u := x.Usage(); u.Entries > leafCapacity || u.Length != 80000 {
		t.Errorf("four streams left %+v", u)
	}
}

func TestSearchTakesNewestOfEachPart(t *testing.T) {
	log := []entry[int]{{Range{0, 20}, 0}, {Range{6, 14}, 0}, {Range{9, 11}, 0}, {Range{1, 7}, 0}}
	want := []piece{{Range{3, 7}, 3}, {Range{7, 9}, 1}, {Range{9, 11}, 2}, {Range{11, 14}, 1}, {Range{14, 16}, 0}}
	if got := search(log, Range{3, 16}, nil); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestEdges(t *testing.T) {
	var x Index[string]
	x.Delete(everything)
	x.Clear()
	x.Put(Range{5, 5}, "empty")
	x.Put(Range{9, 2}, "backwards")
	if got := pieces(&x, everything); got != nil {
		t.Errorf("got %v", got)
	}
	x.Put(everything, "all")
	x.Delete(Range{9, 2})
	x.Delete(Range{1, math.MaxUint64 - 1})
	want := []entry[string]{{Range{0, 1}, "all"}, {Range{math.MaxUint64 - 1, math.MaxUint64}, "all"}}
	if got := pieces(&x, everything); !slices.Equal(got, want) || pieces(&x, Range{9, 2}) != nil {
		t.Errorf("got %v", got)
	}
	for range x.All() {
		break
	}
	x.Clear()
	checkStructure(t, &x, &shape{})
	if got := pieces(&x, everything); got != nil {
		t.Errorf("after Clear: %v", got)
	}
}

func TestDeletingWhileIterating(t *testing.T) {
	x := newAddressIndex()
	for i := range uint64(1000) {
		x.Put(Range{3 * i, 3*i + 2}, i)
	}
	var next uint64
	for r, v := range x.All() {
		if v != next {
			t.Fatalf("got %d, want %d", v, next)
		}
		next++
		x.Delete(r)
	}
	if next != 1000 || x.Usage().Entries != 0 {
		t.Errorf("saw %d, left %+v", next, x.Usage())
	}
}

func TestSmallIndexIsCheap(t *testing.T) {
	var x *Index[uint64]
	writes := testing.AllocsPerRun(10, func() {
		x = newAddressIndex()
		x.Put(Range{0, 10}, 1)
	})
	var sum uint64
	reads := testing.AllocsPerRun(10, func() {
		for _, v := range x.Get(Range{2, 5}) {
			sum += v
		}
	})
	// The index, a leaf and its log; the race detector adds one.
	if u := x.Usage(); writes > 4 || reads > 0 || u.Bytes > 256 {
		t.Errorf("%v allocations to make, %v to read, %+v", writes, reads, u)
	}
}

func TestReadersBesideWriters(t *testing.T) {
	// Only a lone writer's upkeep is the same in every run.
	if events := readBesideWriters(t, 1); events[leafMerge] == 0 || events[leafResplit] == 0 {
		t.Errorf("events %v", events)
	}
	readBesideWriters(t, 2)
}

// Each writer owns a region and gives its blocks rising versions. A reader must find every block, in a version
// no older than the last that was finished before the read, while leaves split and merge under it.
func readBesideWriters(t *testing.T, writers uint64) [eventKinds]uint32 {
	const region = 6000
	steps := uint64(100000)
	if testing.Short() {
		steps = 13000
	}
	x := New(nil, func(_ Range, a uint64, _ Range, b uint64) (uint64, bool) { return a, a == b })
	x.Put(Range{0, writers * region}, 0)
	finished := make([]atomic.Uint64, writers*region)
	var writing, reading sync.WaitGroup
	var done atomic.Bool
	for w := range writers {
		writing.Go(func() {
			r := rand.New(rand.NewPCG(w, 2))
			var start, length uint64
			for version := range steps {
				// Now and then a range is written again and again, which moves an anchor that lies in it.
				if version%50 < 50-fragmentLimit {
					if length = 1 + r.Uint64N(8); version%300 == 0 {
						length = r.Uint64N(region)
					}
					start = w*region + r.Uint64N(region-length)
				}
				x.Put(Range{start, start + length}, version)
				for b := range length {
					finished[start+b].Store(version)
				}
				// Leaves also come and go beyond the regions.
				far := 1<<20 + r.Uint64N(1<<20)
				x.Put(Range{far, far + 9}, version)
				x.Delete(Range{far + 20, far + 2000})
			}
		})
		reading.Go(func() {
			r := rand.New(rand.NewPCG(w, 3))
			var least [100]uint64
			for !done.Load() {
				start := r.Uint64N(writers*region - 100)
				for i := range least {
					least[i] = finished[start+uint64(i)].Load()
				}
				next := start
				for part, version := range x.Get(Range{start, start + 100}) {
					if part.Start != next || version < slices.Max(least[part.Start-start:part.End-start]) {
						t.Errorf("at %d: piece %v of version %d is misplaced or stale", next, part, version)
						return
					}
					next = part.End
				}
				if next != start+100 {
					t.Errorf("read from %d ended at %d", start, next)
					return
				}
			}
		})
	}
	writing.Wait()
	done.Store(true)
	reading.Wait()
	checkStructure(t, x, &shape{})
	return x.events
}
