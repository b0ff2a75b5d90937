package rask

import "slices"

// The functions here shrink a writer's private copy of a log, in place and without changing what is visible.

// maxLog is the longest such copy: two leaves together, or one with every entry cut in two.
const maxLog = 2 * leafCapacity

// collectLight is the first stage of collection. It drops entries that one newer entry with the same start hides.
func (x *Index[V]) collectLight(log []entry[V]) []entry[V] {
	// Each start's longest entry so far, as its index in log plus one. A collision only forgets a start.
	var longest [256]uint8
	kept := len(log)
	for i := len(log) - 1; i >= 0; i-- {
		e := log[i]
		slot := &longest[e.Start*0x9e3779b97f4a7c15>>56]
		if *slot != 0 && log[*slot-1].Start == e.Start && log[*slot-1].End >= e.End {
			x.events[lightDrop]++
			continue
		}
		kept--
		log[kept], *slot = e, uint8(kept+1)
	}
	return log[kept:]
}

// collect is the second stage. It drops every entry that newer ones hide between them.
func (x *Index[V]) collect(log []entry[V]) []entry[V] {
	var buffer [maxLog + 1]Range
	uncovered := append(buffer[:0], everything)
	kept := len(log)
	for i := len(log) - 1; i >= 0; i-- {
		first, end := overlapping(uncovered, log[i].Range)
		if first == end {
			x.events[normalDrop]++
			continue
		}
		uncovered = ablate(uncovered, first, end, log[i].Range)
		kept--
		log[kept] = log[i]
	}
	return log[kept:]
}

// join merges adjacent entries where the caller's function agrees.
func (x *Index[V]) join(log []entry[V]) []entry[V] {
	if x.merge == nil {
		return log
	}
	for left := 0; left < len(log); left++ {
		for right := 0; right < len(log); right++ {
			if log[left].End != log[right].Start {
				continue
			}
			keep, drop, ok := meet(log, left, right)
			if !ok {
				continue
			}
			a, b := log[left], log[right]
			value, ok := x.merge(a.Range, a.value, b.Range, b.value)
			if !ok {
				continue
			}
			x.events[rangeJoin]++
			log[keep] = entry[V]{Range{a.Start, b.End}, value}
			log = slices.Delete(log, drop, drop+1)
			// Look again from the first entry that has moved or changed.
			left = min(left, right) - 1
			break
		}
	}
	return log
}

// meet finds whether one of two entries can take the other's age: it must overlap none that it would pass.
func meet[V any](log []entry[V], i, j int) (stays, moves int, ok bool) {
	between := log[min(i, j)+1 : max(i, j)]
	if !anyOverlaps(between, log[j].Range) {
		return i, j, true
	}
	return j, i, !anyOverlaps(between, log[i].Range)
}

func anyOverlaps[V any](log []entry[V], r Range) bool {
	for i := range log {
		if log[i].overlaps(r) {
			return true
		}
	}
	return false
}
