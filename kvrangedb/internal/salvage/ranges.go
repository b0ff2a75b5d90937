package salvage

import (
	"bytes"
	"iter"
	"sort"

	"github.com/kvrangedb/kvr/internal/index"
)

// ranges are in order, and do not overlap.
type ranges []index.Range

// from returns those that end after key.
func (rs ranges) from(key []byte) ranges {
	return rs[sort.Search(len(rs), func(i int) bool { return rs[i].End == nil || bytes.Compare(rs[i].End, key) > 0 }):]
}

func (rs ranges) contains(key []byte) bool {
	rest := rs.from(key)
	return len(rest) > 0 && rest[0].Contains(key)
}

// within yields their parts that lie in keys.
func (rs ranges) within(keys index.Range) iter.Seq[index.Range] {
	return func(yield func(index.Range) bool) {
		for _, r := range rs.from(keys.Start) {
			if both := r.Intersect(keys); both.Empty() || !yield(both) {
				return
			}
		}
	}
}
