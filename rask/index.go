package rask

import (
	"iter"
	"reflect"
	"sync"
	"sync/atomic"
)

// Invariants, on which the lock-free readers rely:
//
//  1. Between writes, the leaves' spaces tile all positions, and every entry lies in its leaf's space.
//  2. A published leaf changes only by appending. Anything else makes new leaves, and the old ones freeze.
//  3. New leaves enter the tree before old ones leave it, and no append happens in between. So any leaf that a
//     reader finds, and whose space holds its position, has every write that finished before the search began.

// Index maps ranges to values. The zero value is an empty index with neither a divide nor a merge function.
// An Index must not be copied.
type Index[V any] struct {
	divide DivideFunc[V]
	merge  MergeFunc[V]
	tree   tree[V]
	used   atomic.Bool // the tree has its first leaf

	mu     sync.Mutex // held by writers; guards the fields below
	usage  Usage      // of the leaves
	events [eventKinds]uint32
}

// New returns an empty index. With a nil divide, every part of a range has the range's value.
// With a nil merge, ranges are never joined. If either panics, the index stays usable, and the write that called
// it has taken effect on a first part of its range, or on none or all.
func New[V any](divide DivideFunc[V], merge MergeFunc[V]) *Index[V] {
	return &Index[V]{divide: divide, merge: merge}
}

// Put maps r to v, hiding whatever r overlaps. The index keeps v. An empty range changes nothing.
func (x *Index[V]) Put(r Range, v V) {
	if r.empty() {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	whole := entry[V]{r, v}
	if !x.used.Load() {
		x.publish(newLeaf(everything, []entry[V]{whole}))
		x.used.Store(true)
		return
	}
	for rest := r; !rest.empty(); {
		l := x.tree.find(rest.Start)
		part := rest.intersect(l.space)
		x.write(l, x.cut(whole, part), r.Start < l.space.Start && part.Start == l.space.Start)
		rest.Start = part.End
	}
}

// Delete removes whatever lies in r, and lets go of those values at once.
func (x *Index[V]) Delete(r Range) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for x.used.Load() && !r.empty() {
		l := x.tree.find(r.Start)
		x.erase(l, r)
		r.Start = l.space.End
	}
}

// Clear removes everything.
func (x *Index[V]) Clear() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.used.Load() {
		l := newLeaf[V](everything, nil)
		x.tree.reset(l)
		x.usage = l.usage()
	}
}

// Get returns the visible pieces inside r, in ascending order, each cut to r and with its divided value.
// Gaps are skipped. Adjacent pieces are not joined, and one written range may come as several pieces.
// The loop's body may write to the index; the loop may or may not see those writes.
func (x *Index[V]) Get(r Range) iter.Seq2[Range, V] {
	return func(yield func(Range, V) bool) { x.read(r, yield) }
}

// All returns every visible piece, as Get does.
func (x *Index[V]) All() iter.Seq2[Range, V] { return x.Get(everything) }

func (x *Index[V]) read(r Range, yield func(Range, V) bool) {
	var buffer [16]piece
	pieces := buffer[:0]
	for x.used.Load() && !r.empty() {
		l := x.tree.find(r.Start)
		log := l.log()
		pieces = search(log, r.intersect(l.space), pieces[:0])
		for _, p := range pieces {
			if !yield(p.Range, x.cut(log[p.source], p.Range).value) {
				return
			}
		}
		r.Start = l.space.End
	}
}

// cut returns the part of e, which must be inside it and not empty.
func (x *Index[V]) cut(e entry[V], part Range) entry[V] {
	if part != e.Range && x.divide != nil {
		e.value = x.divide(e.Range, e.value, part)
	}
	e.Range = part
	return e
}

// Usage is what an index holds on to. It includes hidden ranges that have not been collected yet,
// and the hidden parts of ranges that are still partly visible.
type Usage struct {
	// Entries is the number of stored ranges. It is zero exactly when nothing is visible.
	Entries int
	// Length is their total length, modulo 2^64: for byte ranges, the size of the buffers that the values stand for.
	// A stored range that is divided counts only for what remains, even if its value still pins a whole buffer.
	Length uint64
	// Bytes is the index's own memory, without anything that the values point to.
	Bytes int
}

func (u *Usage) add(o Usage) {
	*u = Usage{u.Entries + o.Entries, u.Length + o.Length, u.Bytes + o.Bytes}
}

func (u *Usage) subtract(o Usage) { u.add(Usage{-o.Entries, -o.Length, -o.Bytes}) }

// Usage returns what the index holds on to, in constant time. It waits for a write in progress.
func (x *Index[V]) Usage() Usage {
	x.mu.Lock()
	defer x.mu.Unlock()
	u := x.usage
	u.Bytes += sizeOf[Index[V]]() + x.tree.bytes
	return u
}

func sizeOf[T any]() int { return int(reflect.TypeFor[T]().Size()) }
