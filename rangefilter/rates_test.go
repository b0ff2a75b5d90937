package rangefilter

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
)

// querier is a filter or its model.
type querier interface {
	MayContain(key []byte) bool
	MayContainRange(lo, hi []byte) bool
	MayContainPrefix(prefix []byte) bool
}

type query func(querier) bool

func pointQuery(key []byte) query { return func(q querier) bool { return q.MayContain(key) } }
func prefixQuery(p []byte) query  { return func(q querier) bool { return q.MayContainPrefix(p) } }
func rangeQuery(lo, n uint64) query {
	return func(q querier) bool { return q.MayContainRange(be(lo), be(lo+n)) }
}

// rateCase is a kind of query, with the most false positives, in percent, that the default options may give.
type rateCase struct {
	name  string
	limit float64
	next  func() query
}

// checkRates measures false positives among empty queries, under both splits. Run with -v to see them.
func checkRates(t *testing.T, model keySet, cases ...rateCase) {
	t.Helper()
	trials := 40000
	if testing.Short() {
		trials = 5000
	}
	byDefault, linear := model.build(Options{}, len(model)), model.build(Options{Split: SplitLinear}, len(model))
	bits := 8 * float64(byDefault.Size()) / float64(len(model))
	t.Logf("%d keys, %.2f bits a key, %d levels", len(model), bits, len(byDefault.levels))
	if bits > 18.3 {
		t.Errorf("%.2f bits a key", bits)
	}
	for _, c := range cases {
		var passed, passedLinear float64
		for done := 0; done < trials; {
			q := c.next()
			if q(model) {
				continue
			}
			done++
			if q(byDefault) {
				passed += 100 / float64(trials)
			}
			if q(linear) {
				passedLinear += 100 / float64(trials)
			}
		}
		t.Logf("%-28s default %6.2f%%   linear %6.2f%%", c.name, passed, passedLinear)
		if passed > c.limit {
			t.Errorf("%s: %.2f%% false positives, want at most %v%%", c.name, passed, c.limit)
		}
	}
}

func rateKeys() int {
	if testing.Short() {
		return 20000
	}
	return 100000
}

func TestRatesOfIntegerKeys(t *testing.T) {
	n := rateKeys()
	for _, gap := range []uint64{1 << 43, 1000, 30, 8, 2} {
		t.Run(fmt.Sprint("mean gap ", gap), func(t *testing.T) {
			r := rand.New(rand.NewPCG(5, gap))
			place := func() uint64 { return 5<<60 + r.Uint64N(gap*uint64(n)) }
			model := newKeySet(n, func() []byte { return be(place()) })
			after := func() uint64 { return binary.BigEndian.Uint64(model[r.IntN(len(model))]) + 1 }
			cases := []rateCase{
				{"absent key", 0.3, func() query { return pointQuery(be(place())) }},
				{"1-32 after a key", 1.3, func() query { return rangeQuery(after(), 1+r.Uint64N(32)) }},
				{"1-32 anywhere", 1.3, func() query { return rangeQuery(place(), 1+r.Uint64N(32)) }},
			}
			if gap > 1<<32 {
				cases = append(cases,
					rateCase{"32 after a key", 2, func() query { return rangeQuery(after(), 32) }},
					rateCase{"gap/1000 anywhere", 50, func() query { return rangeQuery(place(), gap/1000) }},
					rateCase{"gap/10 anywhere", 80, func() query { return rangeQuery(place(), gap/10) }},
					rateCase{"absent 7-byte prefix", 8, func() query { return prefixQuery(be(place())[:7]) }},
					rateCase{"absent 4-byte prefix", 50, func() query { return prefixQuery(be(place())[:4]) }})
			}
			checkRates(t, model, cases...)
		})
	}
}

func TestRatesOfRandomKeys(t *testing.T) {
	r := rand.New(rand.NewPCG(6, 6))
	key := func() []byte { return append(be(r.Uint64()>>8), be(r.Uint64())...) }
	checkRates(t, newKeySet(rateKeys(), key), rateCase{"absent 16-byte key", 0.2, func() query { return pointQuery(key()) }})
}

func TestRatesWithSomeLongerKeys(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 7))
	model := newKeySet(rateKeys(), func() []byte { return append(be(r.Uint64()), make([]byte, r.IntN(100)/99*40)...) })
	checkRates(t, model, rateCase{"1-32 after a key", 1.4, func() query {
		return rangeQuery(binary.BigEndian.Uint64(model[r.IntN(len(model))])+1, 1+r.Uint64N(32))
	}})
}

func TestRatesOfDirectoryKeys(t *testing.T) {
	for name, format := range map[string]string{"random names": "%[2]x.go", "numbered names": "file-%[1]d"} {
		t.Run(name, func(t *testing.T) {
			r := rand.New(rand.NewPCG(8, 8))
			dirs := uint64(rateKeys() / 20)
			key := func() []byte {
				return fmt.Appendf(be(mix(r.Uint64N(dirs))%(10*dirs)), format, r.IntN(2000), r.Uint64()>>r.IntN(48))
			}
			checkRates(t, newKeySet(rateKeys(), key),
				rateCase{"absent name", 1, func() query { return pointQuery(key()) }},
				rateCase{"empty directory", 2, func() query { return prefixQuery(be(r.Uint64N(10 * dirs))) }},
				rateCase{"empty directory as a range", 2, func() query { return rangeQuery(r.Uint64N(10*dirs), 1) }})
		})
	}
}
