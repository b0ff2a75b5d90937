package record

import (
	"slices"
	"sort"
)

// ExtentSet is a set of records. Its extents are in order, and do not overlap.
type ExtentSet []Extent

// NewExtentSet returns the union of extents, which it sorts.
func NewExtentSet(extents []Extent) (set ExtentSet) {
	slices.SortFunc(extents, func(a, b Extent) int { return a.First.Compare(b.First) })
	for _, e := range extents {
		if n := len(set) - 1; n >= 0 && set[n].Contains(e.First) {
			set[n].Count = max(set[n].Count, uint32(e.End().Number-set[n].First.Number))
		} else {
			set = append(set, e)
		}
	}
	return set
}

// Contains reports whether id is in the set.
func (s ExtentSet) Contains(id ID) bool {
	i := sort.Search(len(s), func(i int) bool { return s[i].First.Compare(id) > 0 })
	return i > 0 && s[i-1].Contains(id)
}
