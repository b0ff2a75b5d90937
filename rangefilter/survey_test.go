package rangefilter

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// emptyRanges returns n of the ranges that next makes, in which s has no key.
func (s keySet) emptyRanges(n int, next func() (lo, hi []byte)) (gaps []gap) {
	for len(gaps) < n {
		var g gap
		if g.lo, g.hi = next(); s.MayContainRange(g.lo, g.hi) {
			continue
		}
		i, _ := slices.BinarySearchFunc(s, g.lo, bytes.Compare)
		if i > 0 {
			g.below = s[i-1]
		}
		if i < len(s) {
			g.above = s[i]
		}
		gaps = append(gaps, g)
	}
	return gaps
}

func passing(f *Filter, gaps []gap) []gap {
	return slices.DeleteFunc(slices.Clone(gaps), func(g gap) bool { return !f.MayContainRange(g.lo, g.hi) })
}

func prefixRange(prefix []byte) (lo, hi []byte) {
	hi = bytes.Clone(prefix)
	for len(hi) > 1 && hi[len(hi)-1] == 0xff {
		hi = hi[:len(hi)-1]
	}
	hi[len(hi)-1]++
	return prefix, hi
}

// checkFocus surveys the ranges that a filter with no focus passes, as a store does.
func checkFocus(t *testing.T, name string, model keySet, next func() (lo, hi []byte)) {
	t.Helper()
	const trials = 8000
	plain := model.build(Options{}, len(model))
	passed := passing(plain, model.emptyRanges(trials, next))
	var survey Survey
	for _, g := range passed[:min(len(passed), 256)] {
		survey.Add(g.below, g.lo, g.hi, g.above)
	}
	focus, expected := survey.Focus(Options{})
	f := roundTrip(t, model.build(Options{Focus: focus}, len(model)))
	before, after := 100*float64(len(passed))/trials, 100*float64(len(passing(f, model.emptyRanges(trials, next))))/trials
	t.Logf("%-44s %6.2f%% before, %5.2f%% after, %5.2f%% expected, with %+v", name, before, after, 100*expected, focus)
	if after > 2 || f.Size() > plain.Size()+300 {
		t.Errorf("%s: %.2f%% pass a filter of %d bytes, where one with no focus has %d", name, after, f.Size(), plain.Size())
	}
}

func TestRatesWithAFocus(t *testing.T) {
	const n = 4096
	r := rand.New(rand.NewPCG(9, 9))
	for _, c := range []struct {
		name string
		gap  uint64
		key  func(uint64) []byte
	}{
		{"binary", 1 << 44, func(v uint64) []byte { return be(5<<60 + v) }},
		{"decimal", 1e6, func(v uint64) []byte { return fmt.Appendf(nil, "user%012d", v) }},
		{"hexadecimal", 1 << 30, func(v uint64) []byte { return fmt.Appendf(nil, "%016x/row", v) }},
		{"clustered", 1 << 20, func(v uint64) []byte { return append(be(mix(v>>26)), be(v)...) }},
	} {
		place := func() uint64 { return r.Uint64N(n * c.gap) }
		model := newKeySet(n, func() []byte { return c.key(place()) })
		for _, share := range []uint64{10, 100, 1000, 100_000} {
			checkFocus(t, fmt.Sprintf("%s keys, 1/%d of the gap", c.name, share), model, func() (lo, hi []byte) {
				for bytes.Compare(lo, hi) >= 0 {
					v := place()
					lo, hi = c.key(v), c.key(v+c.gap/share)
				}
				return lo, hi
			})
		}
		for _, cut := range []int{2, 5} {
			if c.name != "clustered" || cut == 2 {
				checkFocus(t, fmt.Sprintf("%s keys, all but %d bytes", c.name, cut), model, func() (lo, hi []byte) {
					key := c.key(place())
					return prefixRange(key[:len(key)-cut])
				})
			}
		}
	}
	model := newKeySet(n, func() []byte { return be(r.Uint64() >> 4) })
	checkFocus(t, "512 keys, just after a stored key", model, func() (lo, hi []byte) {
		v := binary.BigEndian.Uint64(model[r.IntN(len(model))]) + 1
		return be(v), be(v + 512)
	})
	model = newKeySet(n, func() []byte { return fmt.Appendf(be(r.Uint64N(2*n)), "%x.go", r.Uint32()>>r.IntN(20)) })
	checkFocus(t, "empty directories among those of one file", model, func() (lo, hi []byte) { return prefixRange(be(r.Uint64N(2 * n))) })
}

func TestSurveyOfNothingAsksForNoFocus(t *testing.T) {
	var survey Survey
	for range 2 {
		if focus, passes := survey.Focus(Options{}); focus != (Focus{}) || passes != 1 {
			t.Errorf("%d ranges give %+v and %v", survey.Len(), focus, passes)
		}
		survey.Add(nil, []byte("a"), []byte("b"), nil)
		survey.Add([]byte("a"), []byte("b"), nil, nil)
	}
}

// Each level by itself has a cell in the range, but not at the same place.
func TestQueryDescendsOnlyBelowCellsThatALevelHas(t *testing.T) {
	f := &Filter{levels: []level{newLevel(56, 1<<16, 4000), newLevel(64, 1<<16, 4000)}}
	f.Add(be(0x1001))
	f.Add(be(0x9000))
	f.bottom().set(f.bottom().locate(be(0x1105))) // a false positive
	if f.MayContainRange(be(0x1002), be(0x1110)) {
		t.Error("the range passes")
	}
	// Too wide for the bottom level, except under the one cell that the top level has.
	if f.MayContainRange(be(0x1002), be(0x8000)) || !f.MayContainRange(be(0x1002), be(0x9001)) {
		t.Error("a wide range is misjudged")
	}
}
