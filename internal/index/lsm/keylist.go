package lsm

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// keyList is ascending keys that cut the key space into ranges. The first is empty, and so below every key.
type keyList struct {
	// What all keys but the first start with. The rest of each is in data.
	prefix, data []byte
	ends         []uint32
	// A search compares the eight bytes after the prefix, so it mostly touches this one dense array.
	abbrevs []uint64
}

// newKeyList takes the first of keys, of which there is at least one, for empty.
func newKeyList(keys [][]byte) keyList {
	l := keyList{ends: make([]uint32, len(keys)), abbrevs: make([]uint64, len(keys))}
	l.prefix = slices.Clone(properPrefix(keys[1:]))
	for i := 1; i < len(keys); i++ {
		rest := keys[i][len(l.prefix):]
		l.data = append(l.data, rest...)
		l.ends[i], l.abbrevs[i] = uint32(len(l.data)), index.Abbreviate(rest)
	}
	return l
}

func (l *keyList) len() int { return len(l.ends) }

func (l *keyList) rest(i int) []byte { return l.data[l.ends[i-1]:l.ends[i]] }

// at returns a copy of key i.
func (l *keyList) at(i int) []byte {
	if i == 0 {
		return nil
	}
	return slices.Concat(l.prefix, l.rest(i))
}

// find returns the last i for which at(i) <= key.
func (l *keyList) find(key []byte) int {
	key, order := cutPrefix(key, l.prefix)
	switch {
	case order < 0:
		return 0
	case order > 0:
		return l.len() - 1
	}
	abbrev := index.Abbreviate(key)
	last := lastAtMost(l.abbrevs, abbrev)
	if l.abbrevs[last] != abbrev {
		return last
	}
	lo := 0
	for lo < last {
		mid := (lo + last + 1) / 2
		if l.abbrevs[mid] < abbrev || bytes.Compare(l.rest(mid), key) <= 0 {
			lo = mid
		} else {
			last = mid - 1
		}
	}
	return lo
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

func (l *keyList) memory() int { return len(l.prefix) + cap(l.data) + (4+8)*l.len() }

// cutPrefix returns the rest of a key that starts with prefix, and 0. Any other key is below or above all of those,
// and order says which.
func cutPrefix[T string | []byte](key []byte, prefix T) (rest []byte, order int) {
	if len(prefix) == 0 {
		return key, 0
	}
	head := key[:min(len(key), len(prefix))]
	switch {
	case string(head) == string(prefix):
		return key[len(prefix):], 0
	case string(head) < string(prefix):
		return nil, -1
	}
	return nil, 1
}

func sharedLen(a, b []byte) int {
	n, limit := 0, min(len(a), len(b))
	for ; n+8 <= limit; n += 8 {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

// properPrefix returns the most that all keys start with and go on after.
func properPrefix(keys [][]byte) []byte {
	if len(keys) == 0 {
		return nil
	}
	prefix := keys[0]
	for _, key := range keys {
		prefix = prefix[:sharedLen(prefix, key[:max(0, len(key)-1)])]
	}
	return prefix
}

// separator returns the shortest prefix of key that is above previous, which must be less than key.
func separator(previous, key []byte) []byte {
	return key[:min(len(key), sharedLen(previous, key)+1)]
}

// appendKeyAfter appends a key of a list: how much it shares with the one before, and the rest.
func appendKeyAfter(b, previous, key []byte) []byte {
	shared := sharedLen(previous, key)
	return wire.AppendBytes(wire.Append(b, shared), key[shared:])
}

// maxSharedKey is more than any key has. It keeps a short list from asking for much memory.
const maxSharedKey = 1 << 16

// readKeyAfter returns a key in memory of its own.
func readKeyAfter(in *wire.Reader, previous []byte) []byte {
	shared := in.Int(min(len(previous), maxSharedKey))
	return slices.Concat(previous[:shared], in.Bytes())
}
