package rangefilter

import "slices"

// focusedLevel is a level for ranges of one width. A Bloom filter would take 1.44 bits a key to halve its false
// positives, and too many for wide ranges. This takes one bit, because it keeps its cells in order.
//
// The cells are cut into stretches as long as the set's universe, and each stretch is laid over the universe, rotated by
// a hash. Neighbours stay neighbours, so a range is still a range, and it is a false positive only if a cell of another
// stretch falls in it. If all keys lie in one stretch, that never happens. It is never changed, so clones share it.
type focusedLevel struct {
	ruler ruler
	// Added to each cell, so that a stretch starts at the least key.
	offset uint64
	set    numberSet
}

// newFocusedLevel returns the level for keys, of which there is at least one. It takes up to so many bits a key.
func newFocusedLevel(keys *keyList, focus Focus, bitsPerKey float64) *focusedLevel {
	n, depth := float64(len(keys.entries)), min(focus.Depth, 8*keys.longest, maxDepth)
	most := min(float64(focus.Bits), mostFocusBits(bitsPerKey, depth == 8*keys.longest))
	l := &focusedLevel{ruler: newRuler(keys.all(), keys.sharedBytes(), depth)}

	// Keys that are spread evenly fit in one stretch. Then fewer bits may do, and a deeper level is better still.
	size := most * n
	for bits := min(most, leastFocusShare*bitsPerKey); bits < most+1; bits++ {
		shape := shapeFor(len(keys.entries), min(bits, most)*n)
		if keys.fitIn(&l.ruler, shape.universe()) {
			l.deepen(keys, shape.universe())
			size = min(bits, most) * n
			break
		}
	}

	l.set = shapeFor(keys.distinctCells(&l.ruler), size)
	universe := l.set.universe()
	l.offset = universe - l.ruler.cell(l.ruler.read(keys.first()).number)%universe
	places := make([]uint64, 0, len(keys.entries))
	for key := range keys.all() {
		places = append(places, l.place(headHash(key, l.ruler.start), l.ruler.cell(l.ruler.read(key).number)+l.offset))
	}
	slices.Sort(places)
	l.set.fill(slices.Compact(places))
	return l
}

// deepen makes the level as deep as it can be with all keys in one stretch of so many cells.
func (l *focusedLevel) deepen(keys *keyList, cells uint64) {
	for limit := min(8*keys.longest, l.ruler.depth+maxLowBits, maxDepth); l.ruler.depth < limit; {
		deeper := l.ruler
		deeper.depth++
		if deeper.end() > l.ruler.end() {
			deeper = newRuler(keys.all(), keys.sharedBytes(), deeper.depth)
		}
		if !keys.fitIn(&deeper, cells) {
			return
		}
		l.ruler = deeper
	}
}

// fitIn reports whether the keys have one head, and lie within so many cells.
func (l *keyList) fitIn(r *ruler, cells uint64) bool {
	return r.start <= l.sharedBytes() && r.cell(r.read(l.last).number)-r.cell(r.read(l.first()).number) < cells
}

func (l *keyList) distinctCells(r *ruler) (n int) {
	var previous [2]uint64
	for key := range l.all() {
		cell := [2]uint64{headHash(key, r.start), r.cell(r.read(key).number)}
		if n == 0 || cell != previous {
			n, previous = n+1, cell
		}
	}
	return n
}

// place returns where in the set a cell, with the offset added, belongs.
func (l *focusedLevel) place(head, cell uint64) uint64 {
	universe := l.set.universe()
	return (cell + mix(mix(head^cell/universe))%universe) % universe
}

// mayHave reports whether a key with the head of key may have a number from first up to end.
func (l *focusedLevel) mayHave(key []byte, first, end uint64) bool {
	if first >= end {
		return false
	}
	head, universe := headHash(key, l.ruler.start), l.set.universe()
	first, last := l.ruler.cell(first)+l.offset, l.ruler.cell(end-1)+l.offset
	if last-first >= universe {
		return true
	}
	for first <= last {
		// As many cells as lie side by side in the set.
		at := l.place(head, first)
		n := min(last-first+1, universe-first%universe, universe-at)
		if l.set.mayHave(at, at+n-1) {
			return true
		}
		first += n
	}
	return false
}

// The three queries may be made of a nil level, which rejects nothing.

func (l *focusedLevel) mayContain(key []byte) bool {
	if l == nil {
		return true
	}
	at := l.ruler.read(key)
	return !at.foreign && l.mayHave(key, at.number, at.number+1)
}

// mayContainRange takes bounds that share so many bytes.
func (l *focusedLevel) mayContainRange(lo, hi []byte, shared, shortestKey int) bool {
	if l == nil || shared < l.ruler.start {
		return true
	}
	first, end := l.ruler.between(lo, hi, shortestKey)
	return l.mayHave(lo, first, end)
}

func (l *focusedLevel) mayContainPrefix(prefix []byte) bool {
	if l == nil || len(prefix) < l.ruler.start {
		return true
	}
	at := l.ruler.read(prefix)
	return !at.foreign && l.mayHave(prefix, at.number, at.number+at.span)
}
