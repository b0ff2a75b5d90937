package rangefilter

import "math/bits"

// maxGroupTests bounds the work of one query.
const maxGroupTests = 128

// descent is a query on its way down the levels. It goes on only below the cells that a level may have, so a range is
// passed only if one place in it is allowed by every level.
type descent struct {
	// The levels that can be asked, and the query's cells on each, which all have the head of key.
	levels    []level
	cells     [maxLevels]struct{ first, last uint64 }
	key       []byte
	testsLeft int
}

// add takes in the next level of f, on which the query has the cells from first to last inclusive.
func (d *descent) add(f *Filter, first, last uint64) {
	i := len(d.levels)
	d.levels, d.cells[i].first, d.cells[i].last = f.levels[:i+1], first, last
}

// mayFind reports whether the levels allow a key in the query's cells.
func (d *descent) mayFind(key []byte) bool {
	d.key, d.testsLeft = key, maxGroupTests
	return len(d.levels) == 0 || d.search(0, d.cells[0].first, d.cells[0].last)
}

// search asks level i and those below about its cells from first to last inclusive.
func (d *descent) search(i int, first, last uint64) bool {
	if last-first > maxSpan {
		return true
	}
	l := &d.levels[i]
	head := headHash(d.key, l.offset)
	for ; d.testsLeft > 0; d.testsLeft-- {
		end := min(last, first|(groupCells-1))
		wanted := uint64(2)<<(end%groupCells) - 1<<(first%groupCells)
		for found := l.test(groupHash(head, first), wanted); found != 0; found &= found - 1 {
			if d.searchUnder(i, first&^(groupCells-1)+uint64(bits.TrailingZeros64(found))) {
				return true
			}
		}
		if end == last {
			d.testsLeft--
			return false
		}
		first = end + 1
	}
	return true
}

// searchUnder asks the levels below i about the part of the query that lies in one of its cells.
func (d *descent) searchUnder(i int, cell uint64) bool {
	if i+1 == len(d.levels) {
		return true
	}
	below, query := &d.levels[i+1], d.cells[i+1]
	// Bits that leave the number at the top have become part of the head.
	deeper, numberBits := uint(below.depth-d.levels[i].depth), ^uint64(0)>>below.shift
	first := cell << deeper & numberBits
	last := (first | (1<<deeper - 1)) & numberBits
	first, last = max(first, query.first), min(last, query.last)
	return first <= last && d.search(i+1, first, last)
}
