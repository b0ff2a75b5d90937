package memtable

import (
	"math"
	"math/bits"
	"slices"
)

// SortSpace is memory in which one run after another can be sorted. The zero value is ready.
type SortSpace struct {
	spare []item
	// The buckets of each radix pass that is under way.
	buckets []int32
}

// sortBetween returns the run of a part of the arena. It has no items if that has only range deletes.
func (s *storage) sortBetween(from, to ref, space *SortSpace) run {
	const smallEntrySize = 32
	items := make([]item, 0, (to-from)/smallEntrySize+1)
	for at := from; at < to; at = s.next(at) {
		if len(s.key(at)) > 0 {
			items = append(items, item{at: at})
		}
	}
	if len(items) == 0 {
		return run{}
	}
	skip := s.sharedAfter(items, 0, math.MaxInt)
	s.abbreviateFrom(items, skip)
	return s.sortIntoRun(items, skip, space)
}

// sharedAfter returns how many bytes, up to limit, all keys of items have in common after the first skip.
func (s *storage) sharedAfter(items []item, skip, limit int) int {
	shared := s.key(items[0].at)[skip:]
	shared = shared[:min(len(shared), limit)]
	for i := 1; i < len(items) && len(shared) > 0; i++ {
		shared = shared[:commonPrefix(shared, s.key(items[i].at)[skip:])]
	}
	return len(shared)
}

// sortIntoRun makes a run of items, in place. They are abbreviated after skip bytes, which they share.
func (s *storage) sortIntoRun(items []item, skip int, space *SortSpace) run {
	if len(items) > smallSort {
		space.spare = slices.Grow(space.spare[:0], len(items))
	}
	s.sortByKey(items, skip, space)
	return run{slices.DeleteFunc(items, func(it item) bool { return it.at == 0 }), skip}
}

// sortByKey sorts by abbreviation, and then each group of equal ones by the next bytes in which its keys differ. So no
// byte of a long prefix is looked at again and again. Superseded items are left with no entry.
func (s *storage) sortByKey(items []item, skip int, space *SortSpace) {
	space.sortByAbbrev(items)
	for start, end := 0, 1; start < len(items); start, end = end, end+1 {
		tied := items[start].abbrev()
		for end < len(items) && items[end].abbrev() == tied {
			end++
		}
		if end-start > 1 {
			s.breakTie(items[start:end], skip, space)
		}
	}
}

// longestLeap bounds the search for a tie's shared bytes, which is wasted if its last key shares none.
const longestLeap = 256

func (s *storage) breakTie(items []item, skip int, space *SortSpace) {
	tied := items[0].abbrev()
	if tied.whole() {
		var newest ref
		for i := range items {
			newest, items[i].at = max(newest, items[i].at), 0
		}
		items[0].at = newest
		return
	}
	skip += abbrevBytes
	skip += s.sharedAfter(items, skip, longestLeap)
	s.abbreviateFrom(items, skip)
	s.sortByKey(items, skip, space)
	for i := range items {
		items[i] = newItem(tied, items[i].at)
	}
}

const (
	// Up to smallSort items are sorted by insertion.
	smallSort = 16
	// A radix pass has about as many buckets as items, but no more than the processor's first cache can fill at once.
	maxDigitBits = 12
)

// sortByAbbrev is a radix sort, on the highest bits in which the items differ.
func (space *SortSpace) sortByAbbrev(items []item) {
	if len(items) > smallSort {
		space.distribute(items)
	}
	for i := 1; i < len(items); i++ {
		it, j := items[i], i
		for a := it.abbrev(); j > 0 && a < items[j-1].abbrev(); j-- {
			items[j] = items[j-1]
		}
		items[j] = it
	}
}

// distribute leaves each item within smallSort places of its own.
func (space *SortSpace) distribute(items []item) {
	var differ, descents abbrev
	for i := 1; i < len(items); i++ {
		a, before := items[i].abbrev(), items[i-1].abbrev()
		differ |= a ^ before
		descents |= max(a, before) - a
	}
	if descents == 0 {
		return
	}
	width := min(maxDigitBits, bits.Len(uint(len(items))))
	shift, mask := uint(max(0, bits.Len64(uint64(differ))-width))%64, abbrev(1)<<width-1

	outer := len(space.buckets)
	space.buckets = append(space.buckets, make([]int32, mask+1)...)
	next, spare := space.buckets[outer:], space.spare[:len(items)]
	for i := range items {
		next[items[i].abbrev()>>shift&mask]++
	}
	var sum int32
	for digit, n := range next {
		next[digit], sum = sum, sum+n
	}
	for i := range items {
		digit := items[i].abbrev() >> shift & mask
		spare[next[digit]] = items[i]
		next[digit]++
	}
	copy(items, spare)
	var start int32
	for _, end := range next {
		if end-start > smallSort {
			space.distribute(items[start:end])
		}
		start = end
	}
	space.buckets = space.buckets[:outer]
}
