package lsm

import (
	"bytes"
	"math"
	"math/bits"

	"github.com/kvrangedb/kvr/internal/index"
)

// keyList is ascending keys that cut the key space into ranges. The first is empty, and so below every key.
type keyList struct {
	data []byte
	ends []uint32

	// Set by finish. A search compares eight bytes from after the prefix that all keys but the first share, so
	// it mostly touches one dense array.
	prefix  []byte
	abbrevs []uint64
	// The abbreviation that each group starts with. These are few enough to stay in the processor's cache.
	groups []uint64
}

// groupKeys is how many abbreviations fill a cache line.
const groupKeys = 8

func (l *keyList) len() int { return len(l.ends) }

func (l *keyList) at(i int) []byte {
	if i == 0 {
		return nil
	}
	return l.data[l.ends[i-1]:l.ends[i]:l.ends[i]]
}

// add appends key, or the empty key if it is the first.
func (l *keyList) add(key []byte) {
	if len(l.ends) > 0 {
		l.data = append(l.data, key...)
	}
	l.ends = append(l.ends, uint32(len(l.data)))
}

func (l *keyList) finish() {
	l.abbrevs, l.groups = make([]uint64, l.len()), make([]uint64, (l.len()+groupKeys-1)/groupKeys)
	if l.len() < 2 {
		return
	}
	l.prefix = l.at(1)[:sharedLen(l.at(1), l.at(l.len()-1))]
	for i := 1; i < l.len(); i++ {
		l.abbrevs[i] = index.Abbreviate(l.at(i)[len(l.prefix):])
	}
	for g := range l.groups {
		l.groups[g] = l.abbrevs[g*groupKeys]
	}
}

// ascending reports whether the keys are in strict order, which finish and find rely on.
func (l *keyList) ascending() bool {
	for i := 1; i < l.len(); i++ {
		if bytes.Compare(l.at(i-1), l.at(i)) >= 0 {
			return false
		}
	}
	return true
}

// find returns the last i for which at(i) <= key.
func (l *keyList) find(key []byte) int {
	group, abbrev := l.findGroup(key)
	return l.findIn(group, abbrev, key)
}

// findGroup is the half of find that seldom misses the processor's cache.
func (l *keyList) findGroup(key []byte) (group int, abbrev uint64) {
	if n := len(l.prefix); n > 0 {
		switch order := bytes.Compare(key[:min(n, len(key))], l.prefix); {
		case order < 0:
			return 0, 0
		case order > 0:
			return len(l.groups) - 1, math.MaxUint64
		}
	}
	abbrev = index.Abbreviate(key[len(l.prefix):])
	return lastAtMost(l.groups, abbrev), abbrev
}

// lastAtMost returns the place of the last of ascending numbers that is at most limit, or 0.
func lastAtMost(numbers []uint64, limit uint64) (i int) {
	for n := len(numbers); n > 1; {
		// Arithmetic, because a branch here would be mispredicted half the time.
		half := n / 2
		_, below := bits.Sub64(limit, numbers[i+half], 0)
		i += half & (int(below) - 1)
		n -= half
	}
	return i
}

func (l *keyList) findIn(group int, abbrev uint64, key []byte) int {
	first := group * groupKeys
	i := first + lastAtMost(l.abbrevs[first:min(first+groupKeys, len(l.abbrevs))], abbrev)
	if l.abbrevs[i] != abbrev {
		return i
	}
	lo := 0
	for lo < i {
		mid := (lo + i + 1) / 2
		if l.abbrevs[mid] < abbrev || bytes.Compare(l.at(mid), key) <= 0 {
			lo = mid
		} else {
			i = mid - 1
		}
	}
	return lo
}

func (l *keyList) memory() int { return cap(l.data) + 4*cap(l.ends) + 8*(len(l.abbrevs)+len(l.groups)) }

func sharedLen(a, b []byte) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// separator returns the shortest prefix of key that is above previous, which must be less than key.
func separator(previous, key []byte) []byte {
	return key[:min(len(key), sharedLen(previous, key)+1)]
}
