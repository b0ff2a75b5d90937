package rangefilter

import (
	"bytes"
	"math"
)

// Focus asks for a level that suits ranges of one width, or prefixes of one length. A [Survey] chooses it. The zero
// value asks for none.
type Focus struct {
	// Depth is how many leading bits of a key the level holds, at least.
	Depth int
	// Bits is the most memory that it takes for each key, out of [Options.BitsPerKey].
	Bits int
}

const (
	// A focused level is offered between these shares of the memory, unless it holds whole keys and can have all.
	leastFocusShare, mostFocusShare = 11.0 / 18, 15.0 / 18
	// It gets no more than brings its false positives down to this.
	focusGoal = 0.008
	// A survey tries depths up to this many bytes past where its ranges' bounds part.
	surveyedBytes = 24
)

func mostFocusBits(bitsPerKey float64, wholeKeys bool) float64 {
	if wholeKeys {
		return bitsPerKey
	}
	return mostFocusShare * bitsPerKey
}

// Survey chooses a [Focus] from ranges that turned out to be empty. A few hundred are enough. It keeps a copy of each.
// The zero value has none, and is for one goroutine at a time.
type Survey struct{ gaps []gap }

// gap is an empty range, and the keys on either side of it, which may be nil.
type gap struct{ below, lo, hi, above []byte }

// Add notes that the set has no key from lo up to hi. Below is its last key before those and above its first key after
// them, or nil if there is none. A range that has no upper bound, or ends before it starts, is left out.
func (s *Survey) Add(below, lo, hi, above []byte) {
	if bytes.Compare(lo, hi) < 0 {
		s.gaps = append(s.gaps, gap{bytes.Clone(below), bytes.Clone(lo), bytes.Clone(hi), bytes.Clone(above)})
	}
}

// Len returns how many ranges the survey has.
func (s *Survey) Len() int { return len(s.gaps) }

// Focus returns the focus with which a filter of these options would best reject ranges like the survey's, and about
// what share of them it would still pass. If no focus would reject any, that is the zero value and 1.
func (s *Survey) Focus(opts Options) (focus Focus, passes float64) {
	trials, longest := s.tryDepths()
	passes = 1
	bitsPerKey := opts.bitsPerKey()
	for bits := int(math.Round(leastFocusShare * bitsPerKey)); bits <= int(bitsPerKey) && passes > focusGoal; bits++ {
		for _, t := range trials {
			rate := t.passes(bits)
			if rate < passes && bits <= int(math.Round(mostFocusBits(bitsPerKey, t.depth == 8*longest))) {
				focus, passes = Focus{Depth: t.depth, Bits: bits}, rate
			}
		}
	}
	return focus, passes
}

// trial is how the survey's ranges would fare on a level of one depth.
type trial struct {
	depth int
	// The share of the ranges that have a cell in common with a key, or are too wide to be tested.
	touching float64
	// How many cells each range covers, or 0 for those.
	cells []float64
}

// passes returns the share that a level of so many bits a key would pass.
func (t *trial) passes(bits int) float64 {
	cellsPerKey := math.Exp2(float64(min(bits-2, maxLowBits)))
	collisions := 0.0
	for _, cells := range t.cells {
		collisions += min(1, cells/cellsPerKey)
	}
	return t.touching + collisions/float64(len(t.cells))
}

// tryDepths also returns the length of the longest key.
func (s *Survey) tryDepths() (trials []trial, longest int) {
	var some []byte
	shortest, shared, parting := math.MaxInt, math.MaxInt, math.MaxInt
	for key := range s.keys {
		if some == nil {
			some = key
		}
		shortest, longest, shared = min(shortest, len(key)), max(longest, len(key)), min(shared, sharedBits(some, key)/8)
	}
	for _, g := range s.gaps {
		parting = min(parting, sharedBits(g.lo, g.hi)/8)
	}
	// A range that straddles a carry parts early, so its width may call for any later depth, but not for a much earlier one.
	first := max(1, min(parting, longest)-1)
	unseen := 3 / float64(len(s.gaps)) // how common a case can be that the survey has missed
	for end := first; end <= min(longest, first+surveyedBytes); end++ {
		r := newRuler(s.keys, shared, 8*end)
		for r.depth = 8*end - 7; r.depth <= 8*end; r.depth++ {
			t := s.try(&r, shortest)
			// Where keys are spread evenly, each further bit halves the ranges that touch one.
			if len(trials) > 0 && r.depth < 8*longest {
				t.touching = max(t.touching, min(unseen, trials[len(trials)-1].touching/2))
			}
			trials = append(trials, t)
		}
	}
	return trials, longest
}

func (s *Survey) keys(yield func([]byte) bool) {
	for _, g := range s.gaps {
		if g.below != nil && !yield(g.below) || g.above != nil && !yield(g.above) {
			return
		}
	}
}

func (s *Survey) try(r *ruler, shortestKey int) trial {
	t := trial{depth: r.depth, cells: make([]float64, len(s.gaps))}
	for i, g := range s.gaps {
		first, end := r.between(g.lo, g.hi, shortestKey)
		touches := func(key []byte) bool {
			cell := r.cell(r.read(key).number)
			return key != nil && sharedBits(key, g.lo)/8 >= r.start && r.cell(first) <= cell && cell <= r.cell(end-1)
		}
		switch {
		case sharedBits(g.lo, g.hi)/8 < r.start || first < end && (touches(g.below) || touches(g.above)):
			t.touching += 1 / float64(len(s.gaps))
		case first < end:
			t.cells[i] = float64(r.cell(end-1) - r.cell(first) + 1)
		}
	}
	return t
}
