package rangefilter

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

// keySet is the model: keys in ascending order.
type keySet [][]byte

func newKeySet(n int, next func() []byte) keySet {
	s := make(keySet, n)
	for i := range s {
		s[i] = next()
	}
	return s.sorted()
}

func (s keySet) sorted() keySet {
	s = slices.Clone(s)
	slices.SortFunc(s, bytes.Compare)
	return slices.CompactFunc(s, bytes.Equal)
}

// ceiling returns the first key that is not below key.
func (s keySet) ceiling(key []byte) ([]byte, bool) {
	if i, _ := slices.BinarySearchFunc(s, key, bytes.Compare); i < len(s) {
		return s[i], true
	}
	return nil, false
}

func (s keySet) MayContain(key []byte) bool {
	k, ok := s.ceiling(key)
	return ok && bytes.Equal(k, key)
}

func (s keySet) MayContainRange(lo, hi []byte) bool {
	k, ok := s.ceiling(lo)
	return ok && (hi == nil || bytes.Compare(k, hi) < 0)
}

func (s keySet) MayContainPrefix(prefix []byte) bool {
	k, ok := s.ceiling(prefix)
	return ok && bytes.HasPrefix(k, prefix)
}

func (s keySet) build(opts Options, expected int) *Filter {
	b := NewBuilder(opts, expected)
	for _, k := range s {
		b.Add(k)
	}
	return b.Finish()
}

func be(v uint64) []byte { return binary.BigEndian.AppendUint64(nil, v) }

func awkwardBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = "\x00\x00\x00\x01\x1f\x20\x80\xfe\xff\xff"[r.IntN(10)]
	}
	return b
}

var keyShapes = map[string]func(*rand.Rand) []byte{
	"awkward": func(r *rand.Rand) []byte { return awkwardBytes(r, r.IntN(13)) },
	"short":   func(r *rand.Rand) []byte { return awkwardBytes(r, 1+r.IntN(3)) },
	"sparse":  func(r *rand.Rand) []byte { return be(r.Uint64()) },
	"dense":   func(r *rand.Rand) []byte { return be(1<<32 - 5000 + r.Uint64N(10000)) },
	"highest": func(r *rand.Rand) []byte { return be(math.MaxUint64 - r.Uint64N(5000)) },
	"directories": func(r *rand.Rand) []byte {
		return fmt.Appendf(be(3*r.Uint64N(40)), "file-%d", r.IntN(5000))
	},
	"few long": func(r *rand.Rand) []byte {
		return append(be(r.Uint64N(50000)), awkwardBytes(r, r.IntN(30)/29*r.IntN(20))...)
	},
	"long prefixes": func(r *rand.Rand) []byte {
		return append(bytes.Repeat(awkwardBytes(r, 1), []int{60, 64, 300}[r.IntN(3)]), awkwardBytes(r, r.IntN(5))...)
	},
}

// nearby returns a key close to key in order, often of another length.
func nearby(r *rand.Rand, key []byte) []byte {
	k := append([]byte{}, key...)
	if r.IntN(3) == 0 {
		k = k[:len(k)-r.IntN(min(len(k), 10)+1)]
	}
	if len(k) > 0 && r.IntN(2) == 0 {
		k[len(k)-1] += byte(r.IntN(7) - 3)
	}
	if r.IntN(3) == 0 {
		k = append(k, awkwardBytes(r, 1+r.IntN(3))...)
	}
	return k
}

// checkAgainst fails if f hides a key of model, and returns how many empty queries it rejected.
func checkAgainst(t *testing.T, r *rand.Rand, f *Filter, model keySet) (rejected int) {
	t.Helper()
	judge := func(got, want bool, query string, args ...[]byte) {
		if want && !got {
			t.Fatalf("%s %x: false negative", query, args)
		}
		if !got {
			rejected++
		}
	}
	for _, key := range model {
		judge(f.MayContain(key), true, "key", key)
		judge(f.MayContainRange(key, append(bytes.Clone(key), 0)), true, "range of only", key)
		judge(f.MayContainRange(key, nil), true, "range from", key)
		for range 4 {
			lo, hi := nearby(r, key), nearby(r, key)
			judge(f.MayContain(lo), model.MayContain(lo), "key", lo)
			judge(f.MayContainPrefix(lo), model.MayContainPrefix(lo), "prefix", lo)
			judge(f.MayContainRange(lo, hi), model.MayContainRange(lo, hi), "range", lo, hi)
			judge(f.MayContainRange(nil, hi), model.MayContainRange(nil, hi), "range below", hi)
		}
	}
	return rejected
}

func TestNoFalseNegatives(t *testing.T) {
	sizes := []int{0, 1, 2, 30, 400, 3000}
	if testing.Short() {
		sizes = sizes[:5]
	}
	for name, shape := range keyShapes {
		t.Run(name, func(t *testing.T) {
			r := rand.New(rand.NewPCG(1, uint64(len(name))))
			rejected := 0
			for _, n := range sizes {
				options := []Options{{}, {Split: SplitLinear}, {BitsPerKey: 3}, {BitsPerKey: 64}}
				for range 4 {
					options = append(options, Options{Focus: Focus{Depth: 1 + r.IntN(8*len(shape(r))+8), Bits: 1 + r.IntN(20)}})
				}
				for _, opts := range options {
					model := newKeySet(n, func() []byte { return shape(r) })
					f := roundTrip(t, model.build(opts, n+n/10))
					rejected += checkAgainst(t, r, f, model)

					for range 1 + n/10 {
						key := nearby(r, shape(r))
						f.Add(key)
						model = append(model, key)
					}
					checkAgainst(t, r, f, model.sorted())
					checkAgainst(t, r, model.build(opts, 0), model.sorted()) // out of order, and more than expected
				}
			}
			if rejected == 0 {
				t.Error("the filter rejected nothing")
			}
		})
	}
}

func FuzzQueries(f *testing.F) {
	f.Add([]byte("a,a\x00,ab,b\xff\xff"), []byte("a\x00"), []byte("a\x00\x00"), uint8(2), uint8(0))
	f.Add([]byte("a,a0,a9,b10"), []byte("a"), []byte("a0"), uint8(9), uint8(21))
	f.Fuzz(func(t *testing.T, list, lo, hi []byte, built, depth uint8) {
		keys := keySet(bytes.Split(list, []byte(",")))
		n := min(int(built), len(keys))
		filter := keys[:n].sorted().build(Options{Focus: Focus{Depth: int(depth), Bits: 12}}, 1000)
		for _, k := range keys[n:] {
			filter.Add(k)
		}
		model := keys.sorted()
		if model.MayContain(lo) && !filter.MayContain(lo) ||
			model.MayContainPrefix(lo) && !filter.MayContainPrefix(lo) ||
			model.MayContainRange(lo, hi) && !filter.MayContainRange(lo, hi) {
			t.Fatal("false negative")
		}
	})
}

func TestLongestKeys(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	key := func(v uint64) []byte { return append(bytes.Repeat([]byte{byte(v % 3)}, 16<<10-8), be(v)...) }
	model := newKeySet(300, func() []byte { return key(r.Uint64() &^ 0xff) })
	f := model.build(Options{}, len(model))
	checkAgainst(t, r, f, model[:20])
	passed := 0
	for _, k := range model {
		lo, hi := bytes.Clone(k), bytes.Clone(k)
		lo[len(lo)-1], hi[len(hi)-1] = 1, 17
		if f.MayContainRange(lo, hi) {
			passed++
		}
	}
	if passed > 12 || f.Size() > 1500 {
		t.Errorf("%d of %d empty ranges passed a filter of %d bytes", passed, len(model), f.Size())
	}
}

func TestEdges(t *testing.T) {
	for _, f := range []*Filter{{}, NewBuilder(Options{BitsPerKey: math.NaN(), Split: 99}, -1).Finish()} {
		f = roundTrip(t, f).Clone()
		if f.MayContain(nil) || f.MayContainRange(nil, nil) || f.MayContainPrefix(nil) {
			t.Error("an empty filter said maybe")
		}
		f.Add([]byte("m"))
		for _, c := range []struct {
			lo, hi string
			want   bool
		}{{"", "m", false}, {"", "m\x00", true}, {"m", "m", false}, {"z", "a", false}, {"", "", false}, {"m\x00", "z", false}} {
			if got := f.MayContainRange([]byte(c.lo), []byte(c.hi)); got != c.want {
				t.Errorf("range [%q, %q) = %v", c.lo, c.hi, got)
			}
		}
	}
}

func TestBuilderKeepsNothing(t *testing.T) {
	b := NewBuilder(Options{}, 2)
	key := []byte("a")
	b.Add(key)
	key[0] = 'b'
	first := b.Finish()
	b.Add(key)
	second := b.Finish()
	if !first.MayContain([]byte("a")) || first.MayContain(key) || !second.MayContain(key) || second.MayContain([]byte("a")) {
		t.Error("filters of one builder are mixed up")
	}
}

func TestCloneChangesBesideReaders(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	model := newKeySet(2000, func() []byte { return be(r.Uint64()) })
	f := model.build(Options{}, len(model))
	before, _ := f.MarshalBinary()
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			c := f.Clone()
			for _, k := range model {
				c.Add(k[1:])
				if !f.MayContainPrefix(k) || !c.MayContain(k) || !c.MayContain(k[1:]) {
					t.Errorf("lost %x", k)
				}
			}
		})
	}
	wg.Wait()
	if after, _ := f.MarshalBinary(); !bytes.Equal(before, after) {
		t.Error("adding to a clone changed the original")
	}
}

func TestQueriesAllocateNothing(t *testing.T) {
	r := rand.New(rand.NewPCG(4, 4))
	for name, shape := range keyShapes {
		model := newKeySet(1000, func() []byte { return shape(r) })
		f := model.build(Options{Focus: Focus{Depth: 60, Bits: 11}}, len(model))
		lo, hi := model[50], model[51]
		if n := testing.AllocsPerRun(10, func() { f.MayContain(lo); f.MayContainPrefix(lo); f.MayContainRange(lo, hi) }); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}
