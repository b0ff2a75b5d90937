package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"
)

// abbrev stands for the rest of a key, from some place on: seven bytes of it, padded with zeros, and then its length,
// up to eight. Abbreviations are in the order of their keys, and most comparisons end with them.
type abbrev uint64

const abbrevBytes = 7

func abbreviate(rest []byte) abbrev {
	if len(rest) > abbrevBytes {
		return abbrev(binary.BigEndian.Uint64(rest))&^0xFF | (abbrevBytes + 1)
	}
	var padded [8]byte
	padded[abbrevBytes] = byte(copy(padded[:], rest))
	return abbrev(binary.BigEndian.Uint64(padded[:]))
}

// whole reports whether the key ends within a, so that only an equal key has the same abbreviation.
func (a abbrev) whole() bool { return uint8(a) <= abbrevBytes }

// item is an entry in a run. Its abbreviation is in halves, so that it takes twelve bytes and not sixteen.
type item struct {
	lo, hi uint32
	at     ref
}

func newItem(a abbrev, at ref) item { return item{uint32(a), uint32(a >> 32), at} }

func (it *item) abbrev() abbrev { return abbrev(it.lo) | abbrev(it.hi)<<32 }

// run is the newest entry for each key in a part of the arena, in key order. It is never changed.
type run struct {
	items []item
	// All its keys start with the same skip bytes, and the abbreviations are of what follows.
	skip int
}

func totalItems(runs []run) (n int) {
	for _, r := range runs {
		n += len(r.items)
	}
	return n
}

func commonPrefix(a, b []byte) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if differ := binary.LittleEndian.Uint64(a[i:]) ^ binary.LittleEndian.Uint64(b[i:]); differ != 0 {
			return i + bits.TrailingZeros64(differ)/8
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}

// prefix returns what all keys of r start with.
func (s *storage) prefix(r run) []byte {
	if r.skip == 0 {
		return nil
	}
	return s.key(r.items[0].at)[:r.skip]
}

// abbreviateFrom makes the abbreviations of items start after skip bytes.
func (s *storage) abbreviateFrom(items []item, skip int) {
	for i := range items {
		items[i] = newItem(abbreviate(s.key(items[i].at)[skip:]), items[i].at)
	}
}

// search returns the first item of r that is at or after key.
func (s *storage) search(r run, key []byte) int {
	switch bytes.Compare(key[:min(len(key), r.skip)], s.prefix(r)) {
	case -1:
		return 0
	case 1:
		return len(r.items)
	}
	return s.searchItems(r.items, abbreviate(key[r.skip:]), key)
}

func (s *storage) searchItems(items []item, target abbrev, key []byte) int {
	lo, hi := 0, len(items)
	for lo < hi {
		mid := int(uint(lo+hi) / 2)
		if a := items[mid].abbrev(); a < target || a == target && s.keyBefore(items[mid].at, key) {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (s *storage) keyBefore(at ref, key []byte) bool { return bytes.Compare(s.key(at), key) < 0 }

// merge returns one run for two. It takes few comparisons if the newer is much the shorter.
func (s *storage) merge(older, newer run) run {
	skip := commonPrefix(s.prefix(older), s.prefix(newer))
	rest := older.items
	if skip != older.skip {
		rest = slices.Clone(rest)
		s.abbreviateFrom(rest, skip)
	}
	merged := make([]item, 0, len(rest)+len(newer.items))
	stride := len(rest)/len(newer.items) + 1
	for _, it := range newer.items {
		key := s.key(it.at)
		target, n := abbreviate(key[skip:]), 0
		for passed := stride; passed == stride; n += passed {
			passed = s.searchItems(rest[n:min(n+stride, len(rest))], target, key)
		}
		merged = append(append(merged, rest[:n]...), newItem(target, it.at))
		rest = rest[n:]
		if len(rest) > 0 && rest[0].abbrev() == target && bytes.Equal(s.key(rest[0].at), key) {
			rest = rest[1:]
		}
	}
	return run{append(merged, rest...), skip}
}

// Merging beats sorting afresh if one run is this many times as long as the others together.
const lopsided = 4

// combine returns one run for several, which are oldest first.
func (s *storage) combine(runs []run, space *SortSpace) run {
	if len(runs) == 1 {
		return runs[0]
	}
	total := totalItems(runs)
	if first := len(runs[0].items); len(runs) == 2 || first >= lopsided*(total-first) {
		return s.merge(runs[0], s.combine(runs[1:], space))
	}
	shared := s.prefix(runs[0])
	for _, r := range runs[1:] {
		shared = shared[:commonPrefix(shared, s.prefix(r))]
	}
	items := make([]item, 0, total)
	for _, r := range runs {
		items = append(items, r.items...)
		if r.skip != len(shared) {
			s.abbreviateFrom(items[len(items)-len(r.items):], len(shared))
		}
	}
	return s.sortIntoRun(items, len(shared), space)
}
