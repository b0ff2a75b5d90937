package rask

import "math"

// Range is the positions from Start up to, but not including, End. It is empty unless Start < End.
type Range struct {
	Start, End uint64
}

var everything = Range{0, math.MaxUint64}

// Len returns the number of positions in r.
func (r Range) Len() uint64 {
	if r.empty() {
		return 0
	}
	return r.End - r.Start
}

func (r Range) empty() bool { return r.Start >= r.End }

func (r Range) intersect(o Range) Range { return Range{max(r.Start, o.Start), min(r.End, o.End)} }

func (r Range) overlaps(o Range) bool { return r.Start < o.End && o.Start < r.End }

// DivideFunc returns the value of part, which is a smaller, non-empty range inside whole, given whole's value v.
// Readers call it too, so it must leave v unchanged and be safe for concurrent use. It must not call the index.
type DivideFunc[V any] func(whole Range, v V, part Range) V

// MergeFunc returns one value for two adjacent ranges (left.End == right.Start), or false to keep them apart.
// Only writers call it, one at a time, and a value that it returns replaces both arguments in the index.
// Readers may still hold the arguments, so it must not change what they stand for: append to a slice only if
// the DivideFunc clips capacity. It must not call the index.
type MergeFunc[V any] func(left Range, leftValue V, right Range, rightValue V) (V, bool)
