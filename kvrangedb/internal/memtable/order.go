package memtable

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// abbrev is the first sixteen bytes of a key, padded with zeros. Most comparisons end there.
type abbrev struct{ hi, lo uint64 }

func abbreviate(key []byte) abbrev {
	var padded [16]byte
	if len(key) < len(padded) {
		copy(padded[:], key)
		key = padded[:]
	}
	return abbrev{binary.BigEndian.Uint64(key), binary.BigEndian.Uint64(key[8:])}
}

func (a abbrev) less(b abbrev) bool { return a.hi < b.hi || a.hi == b.hi && a.lo < b.lo }

type item struct {
	abbrev
	at ref
}

// order is the entries before end, as sorted runs. It is never changed.
type order struct {
	// Oldest and longest first. Each has the newest entry for each key in its part of the arena.
	runs [][]item
	end  ref
}

// Runs are merged until each is this many times as long as the next, so that a scan has few to look in.
const runRatio = 16

// oneRun is a ratio that no two runs reach, so that all are merged.
const oneRun = 1 << 30

// sorted returns runs that cover at least the entries before end.
func (t *Table) sorted(end ref, ratio int) [][]item {
	if o := t.order.Load(); o.end >= end && (ratio == runRatio || len(o.runs) < 2) {
		return o.runs
	}
	t.sortMu.Lock()
	defer t.sortMu.Unlock()
	o := t.order.Load()
	runs, end := slices.Clone(o.runs), max(end, o.end)
	stored := t.storage.Load()
	if run := stored.sortBetween(o.end, end, new(SortSpace)); len(run) > 0 {
		runs = append(runs, run)
	}
	for n := len(runs); n > 1 && len(runs[n-2])/ratio < len(runs[n-1]); n-- {
		runs[n-2], runs[n-1] = stored.merge(runs[n-2], runs[n-1]), nil
		runs = runs[:n-1]
	}
	t.order.Store(&order{runs, end})
	return runs
}

// SortSpace is memory in which one table after another can be sorted. The zero value is ready.
type SortSpace struct{ items, spare []item }

// sortAll returns the newest entry for each key, in order. It uses space, unless scans have done some of the work.
func (t *Table) sortAll(space *SortSpace) []item {
	if t.order.Load().end == firstRef {
		space.items = slices.Grow(space.items[:0], t.entries)
		return t.storage.Load().sortBetween(firstRef, t.published.Load(), space)
	}
	runs := t.sorted(t.published.Load(), oneRun)
	if len(runs) > 0 {
		return runs[0]
	}
	return nil
}

func (s *storage) compareKeys(a, b item) int {
	switch {
	case a.abbrev == b.abbrev:
		return bytes.Compare(s.key(a.at), s.key(b.at))
	case a.less(b.abbrev):
		return -1
	}
	return 1
}

func (s *storage) sortBetween(from, to ref, space *SortSpace) []item {
	const smallEntrySize = 28
	items := space.items[:0]
	if items == nil {
		items = make([]item, 0, min(int(to-from)/smallEntrySize+1, len(s.slots)))
	}
	var e index.Entry
	for at := from; at < to; {
		next := s.read(at, &e)
		if len(e.Key) > 0 {
			items = append(items, item{abbreviate(e.Key), at})
		}
		at = next
	}
	if len(items) > smallSort {
		space.spare = slices.Grow(space.spare[:0], len(items))[:len(items)]
	}
	s.radixSort(items, space.spare)
	return slices.CompactFunc(items, func(a, b item) bool { return s.compareKeys(a, b) == 0 })
}

const smallSort = 24

// radixSort sorts by key, newest first, on the highest bits in which the items differ.
func (s *storage) radixSort(items, spare []item) {
	compare := func(a, b item) int { return cmp.Or(s.compareKeys(a, b), cmp.Compare(b.at, a.at)) }
	if len(items) <= smallSort {
		for i := 1; i < len(items); i++ {
			it, j := items[i], i
			for ; j > 0 && (it.less(items[j-1].abbrev) || it.abbrev == items[j-1].abbrev && compare(it, items[j-1]) < 0); j-- {
				items[j] = items[j-1]
			}
			items[j] = it
		}
		return
	}
	var differ abbrev
	for i := range items {
		differ.hi |= items[i].hi ^ items[0].hi
		differ.lo |= items[i].lo ^ items[0].lo
	}
	if differ == (abbrev{}) {
		slices.SortFunc(items, compare)
		return
	}
	low := differ.hi == 0
	shift := max(0, bits.Len64(cmp.Or(differ.hi, differ.lo))-8)
	digit := func(it *item) uint8 {
		if low {
			return uint8(it.lo >> shift)
		}
		return uint8(it.hi >> shift)
	}
	var next [256]int32
	for i := range items {
		next[digit(&items[i])]++
	}
	var sum int32
	for d, n := range next {
		next[d], sum = sum, sum+n
	}
	for i := range items {
		d := digit(&items[i])
		spare[next[d]] = items[i]
		next[d]++
	}
	copy(items, spare)
	var start int32
	for _, end := range next {
		if end-start > 1 {
			s.radixSort(items[start:end], spare[start:end])
		}
		start = end
	}
}

func (s *storage) merge(older, newer []item) []item {
	merged := make([]item, 0, len(older)+len(newer))
	for _, it := range newer {
		n := 0
		for n < len(older) && (older[n].less(it.abbrev) || older[n].abbrev == it.abbrev && s.compareKeys(older[n], it) < 0) {
			n++
		}
		merged = append(append(merged, older[:n]...), it)
		older = older[n:]
		if len(older) > 0 && s.compareKeys(older[0], it) == 0 {
			older = older[1:]
		}
	}
	return append(merged, older...)
}
