package rask

import "slices"

// Everything here runs with Index.mu held.

// event is a step of upkeep. They are counted so that tests can show that each one happens.
type event int

const (
	lightDrop event = iota
	normalDrop
	rangeJoin
	cleanSplit
	dividingSplit
	leafMerge
	leafResplit
	eventKinds
)

// write adds e, which lies in l's space. A fragment is what is left of a write that began in an earlier leaf.
func (x *Index[V]) write(l *leaf[V], e entry[V], fragment bool) {
	if fragment {
		l.fragments++
	}
	switch {
	case e.Range == l.space:
		x.rewrite(l, []entry[V]{e})
	case l.append(e):
		x.usage.add(Usage{Entries: 1, Length: e.Len()})
		if l.fragments > fragmentLimit {
			x.mergeLeaves(x.tree.find(l.space.Start-1), l)
		}
	default:
		var buffer [leafCapacity + 1]entry[V]
		log := x.collectLight(append(append(buffer[:0], l.log()...), e))
		// The first stage is enough only if it frees enough room to pay for copying the leaf.
		if len(log) > len(l.slots)*3/4 {
			log = x.collect(log)
		}
		if len(log) > splitAbove {
			log = x.join(log)
		}
		x.rewrite(l, log)
	}
}

// erase removes r from l.
func (x *Index[V]) erase(l *leaf[V], r Range) {
	if !anyOverlaps(l.log(), r) {
		return
	}
	var buffer [maxLog]entry[V]
	log := x.appendClipped(buffer[:0], l.log(), Range{l.space.Start, r.Start})
	log = x.appendClipped(log, l.log(), Range{r.End, l.space.End})
	x.rewrite(l, x.collect(log))
}

// appendClipped appends to dst what lies inside space of each entry of log.
func (x *Index[V]) appendClipped(dst, log []entry[V], space Range) []entry[V] {
	for _, e := range log {
		if part := e.intersect(space); !part.empty() {
			dst = append(dst, x.cut(e, part))
		}
	}
	return dst
}

// rewrite gives l's space a new log, and then merges it with a neighbour if little is left.
func (x *Index[V]) rewrite(l *leaf[V], log []entry[V]) {
	next := x.install(l.space, log)
	x.usage.subtract(l.usage())
	if next.space != l.space {
		return
	}
	next.fragments = l.fragments
	if len(log) > underfilled || l.space == everything {
		return
	}
	left, right := next, next
	if l.space.Start > 0 {
		left = x.tree.find(l.space.Start - 1)
	} else {
		right = x.tree.find(l.space.End)
	}
	if len(log) == 0 || len(left.log())+len(right.log()) <= mergeBelow {
		x.mergeLeaves(left, right)
	}
}

// mergeLeaves makes one leaf of two neighbours or, if that is too full, splits them again where it now suits.
func (x *Index[V]) mergeLeaves(left, right *leaf[V]) {
	// The two logs do not overlap, so they may interleave in any way. Putting the newest entries that touch the
	// anchor side by side lets join mend the range that was divided there.
	anchor := right.space.Start
	a, b := left.log(), right.log()
	i, j := touching(a, anchor), touching(b, anchor)
	var buffer [maxLog]entry[V]
	log := append(append(buffer[:0], a[:i]...), b[:j]...)
	log = append(log, a[i:min(i+1, len(a))]...)
	log = append(append(log, b[j:]...), a[min(i+1, len(a)):]...)

	space := Range{left.space.Start, right.space.End}
	if x.install(space, x.join(x.collect(log))).space == space {
		x.events[leafMerge]++
	} else {
		x.events[leafResplit]++
	}
	x.tree.remove(right)
	x.usage.subtract(left.usage())
	x.usage.subtract(right.usage())
}

// touching returns the index of the newest entry that starts or ends at position, or zero if there is none.
func touching[V any](log []entry[V], position uint64) int {
	for i := len(log) - 1; i > 0; i-- {
		if log[i].Start == position || log[i].End == position {
			return i
		}
	}
	return 0
}

// install publishes log as the leaves of space, and returns the first of them. A log that is too long for one
// leaf must have been collected.
func (x *Index[V]) install(space Range, log []entry[V]) *leaf[V] {
	// Splitting calls the divide function, which may panic, so nothing is published until that is over.
	var buffer [4]*leaf[V]
	leaves := x.appendLeaves(buffer[:0], space, log)
	// The old leaf must go on covering the right part until that is in the tree.
	for _, l := range slices.Backward(leaves) {
		x.publish(l)
	}
	return leaves[0]
}

// appendLeaves appends the leaves that hold log, from left to right.
func (x *Index[V]) appendLeaves(leaves []*leaf[V], space Range, log []entry[V]) []*leaf[V] {
	if len(log) <= splitAbove {
		return append(leaves, newLeaf(space, log))
	}
	point, kind := splitPoint(log)
	x.events[kind]++
	leaves = x.appendPart(leaves, Range{space.Start, point}, log, kind)
	return x.appendPart(leaves, Range{point, space.End}, log, kind)
}

func (x *Index[V]) appendPart(leaves []*leaf[V], space Range, log []entry[V], kind event) []*leaf[V] {
	var buffer [maxLog]entry[V]
	part := x.appendClipped(buffer[:0], log, space)
	if kind == dividingSplit {
		part = x.collect(part) // a divided entry may be visible on the other side alone
	}
	return x.appendLeaves(leaves, space, part)
}

func (x *Index[V]) publish(l *leaf[V]) {
	x.tree.put(l)
	x.usage.add(l.usage())
}

// splitPoint chooses where to split a collected log of two entries or more. It prefers the most even point that
// divides no entry, and takes the median boundary if every such point leaves under a quarter on one side.
func splitPoint[V any](log []entry[V]) (uint64, event) {
	n := len(log)
	var buffer [2 * maxLog]uint64
	starts, ends := buffer[:n], buffer[n:2*n]
	for i := range log {
		starts[i], ends[i] = log[i].Start, log[i].End
	}
	slices.Sort(starts)
	slices.Sort(ends)
	// If i entries have ended when the next one starts, none crosses that start.
	for distance := 0; distance <= n/4; distance++ {
		for _, i := range [2]int{n/2 - distance, n/2 + distance} {
			if ends[i-1] <= starts[i] {
				return starts[i], cleanSplit
			}
		}
	}
	// Leaving out the outermost boundaries makes both halves narrower, so that splitting again ends.
	least, greatest := starts[0], ends[n-1]
	inner := slices.DeleteFunc(buffer[:2*n], func(b uint64) bool { return b == least || b == greatest })
	slices.Sort(inner)
	return inner[(len(inner)-1)/2], dividingSplit
}
