package rask

// piece is a visible part of the entry at index source of a log.
type piece struct {
	Range
	source int
}

// search returns the visible pieces of log inside target, in ascending order, using the empty slice found.
// It is the ablation search: each entry, from the newest, claims what it covers of the parts still unfound,
// and the search ends when none are left.
func search[V any](log []entry[V], target Range, found []piece) []piece {
	var buffer [leafCapacity + 1]Range // an entry adds at most one part
	unfound := append(buffer[:0], target)
	for source := len(log) - 1; source >= 0; source-- {
		r := log[source].Range
		if r.intersect(target).empty() {
			continue
		}
		first, end := overlapping(unfound, r)
		if first == end {
			continue
		}
		for _, u := range unfound[first:end] {
			found = insertPiece(found, piece{u.intersect(r), source})
		}
		if unfound = ablate(unfound, first, end, r); len(unfound) == 0 {
			break
		}
	}
	return found
}

// overlapping returns the indexes, from first up to end, of the ranges in an ordered list that overlap r.
func overlapping(list []Range, r Range) (first, end int) {
	for first < len(list) && list[first].End <= r.Start {
		first++
	}
	for end = first; end < len(list) && list[end].Start < r.End; {
		end++
	}
	return first, end
}

// ablate removes r from an ordered list with room to grow by one, given that it overlaps list[first:end].
func ablate(list []Range, first, end int, r Range) []Range {
	before, after := Range{list[first].Start, r.Start}, Range{r.End, list[end-1].End}
	if !before.empty() {
		list[first] = before
		first++
	}
	tail := list[end:]
	if after.empty() {
		return append(list[:first], tail...)
	}
	list = list[:first+1+len(tail)]
	copy(list[first+1:], tail)
	list[first] = after
	return list
}

func insertPiece(pieces []piece, p piece) []piece {
	i := len(pieces)
	pieces = append(pieces, p)
	for ; i > 0 && pieces[i-1].Start > p.Start; i-- {
		pieces[i] = pieces[i-1]
	}
	pieces[i] = p
	return pieces
}
