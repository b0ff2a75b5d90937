package rask

import (
	"iter"
	"math"
	"reflect"
	"slices"
	"sync"
)

type entry[V any] struct {
	Range
	value V
}

// Index maps ranges to values. Make one with [New].
type Index[V any] struct {
	divide DivideFunc[V]
	merge  MergeFunc[V]

	mu      sync.Mutex
	entries []entry[V] // sorted and disjoint; replaced, never changed
}

// New returns an empty index. With a nil divide, every part of a range has the range's value.
// With a nil merge, ranges are never joined.
func New[V any](divide DivideFunc[V], merge MergeFunc[V]) *Index[V] {
	return &Index[V]{divide: divide, merge: merge}
}

// Put maps r to v, hiding whatever r overlaps. The index keeps v. An empty range changes nothing.
func (x *Index[V]) Put(r Range, v V) { x.replace(r, entry[V]{r, v}) }

// Delete removes whatever lies in r.
func (x *Index[V]) Delete(r Range) { x.replace(r) }

// Clear removes everything.
func (x *Index[V]) Clear() { x.Delete(Range{0, math.MaxUint64}) }

// Get returns the visible pieces inside r, in ascending order, each cut to r and with its divided value.
// Gaps are skipped, and adjacent pieces are not joined. The loop's body may write to the index.
func (x *Index[V]) Get(r Range) iter.Seq2[Range, V] {
	return func(yield func(Range, V) bool) {
		for _, e := range x.load() {
			if part := e.intersect(r); !part.empty() && !yield(part, x.cut(e, part).value) {
				return
			}
		}
	}
}

// All returns every visible piece, as Get does.
func (x *Index[V]) All() iter.Seq2[Range, V] { return x.Get(Range{0, math.MaxUint64}) }

// Usage is what an index holds on to. It includes hidden ranges that have not been collected yet.
type Usage struct {
	// Entries is the number of stored ranges.
	Entries int
	// Length is their total length: for byte ranges, the size of the buffers that the values stand for.
	Length uint64
	// Bytes is the index's own memory, without anything that the values point to.
	Bytes int
}

// Usage returns what the index holds on to.
func (x *Index[V]) Usage() Usage {
	entries := x.load()
	u := Usage{Entries: len(entries), Bytes: cap(entries) * int(reflect.TypeFor[entry[V]]().Size())}
	for _, e := range entries {
		u.Length += e.Len()
	}
	return u
}

func (x *Index[V]) load() []entry[V] {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.entries
}

func (x *Index[V]) cut(e entry[V], part Range) entry[V] {
	if part == e.Range || x.divide == nil {
		return entry[V]{part, e.value}
	}
	return entry[V]{part, x.divide(e.Range, e.value, part)}
}

func (x *Index[V]) replace(r Range, with ...entry[V]) {
	if r.empty() {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	var before, after []entry[V]
	for _, e := range x.entries {
		if part := e.intersect(Range{0, r.Start}); !part.empty() {
			before = append(before, x.cut(e, part))
		}
		if part := e.intersect(Range{r.End, math.MaxUint64}); !part.empty() {
			after = append(after, x.cut(e, part))
		}
	}
	x.entries = slices.Concat(before, with, after)
}
