package rangefilter

import (
	"iter"
	"slices"
	"sync"
)

// keyList is a sequence of keys that stores no long shared prefix twice.
type keyList struct {
	entries           []keyEntry
	stored            []byte // of each key, the bytes from omitted() on
	last              []byte // in stored or in expanded
	expanded          []byte
	shortest, longest int
	leastShared       int // by neighbours, in bits
	unordered         bool
}

type keyEntry struct {
	shared int // leading bits in common with the key before
	length int
}

// omitted returns how many leading bytes are not stored. A short prefix is cheaper to store than to put back.
func (e keyEntry) omitted() int {
	if e.shared < 8*32 {
		return 0
	}
	return e.shared / 8
}

// keyLists spares a store that builds filter after filter from growing and clearing these buffers each time.
var keyLists = sync.Pool{New: func() any { return new(keyList) }}

const maxPooledBytes = 16 << 20

// reserve makes room for keys of about one length, as far as such room is worth pooling.
func (l *keyList) reserve(keys, length int) {
	keys = min(keys, maxPooledBytes/2/(16+length))
	l.entries, l.stored = slices.Grow(l.entries, keys), slices.Grow(l.stored, keys*length)
}

func (l *keyList) release() {
	if cap(l.stored)+16*cap(l.entries) <= maxPooledBytes {
		*l = keyList{entries: l.entries[:0], stored: l.stored[:0]}
		keyLists.Put(l)
	}
}

func (l *keyList) add(key []byte) {
	e := keyEntry{sharedBits(l.last, key), len(key)}
	if len(l.entries) == 0 {
		l.shortest, l.leastShared = len(key), 8*len(key)
	} else if !less(l.last, key, e.shared/8) {
		if e.shared/8 == len(key) && len(key) == len(l.last) {
			return
		}
		l.unordered = true
	}
	l.shortest, l.longest = min(l.shortest, len(key)), max(l.longest, len(key))
	if len(l.entries) > 0 {
		l.leastShared = min(l.leastShared, e.shared)
	}
	l.entries = append(l.entries, e)
	start := len(l.stored)
	l.stored = append(l.stored, key[e.omitted():]...)
	l.last, _ = l.expand(l.last, e, l.stored[start:])
}

// sharedBytes returns how many leading bytes all keys have in common.
func (l *keyList) sharedBytes() int { return l.leastShared / 8 }

func (l *keyList) first() []byte { return l.stored[:l.entries[0].length] }

// all yields each key, which is valid until the next. A walk that goes to the end leaves last as it was.
func (l *keyList) all() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var key []byte
		stored := l.stored
		for _, e := range l.entries {
			key, stored = l.expand(key, e, stored)
			if !yield(key) {
				return
			}
		}
	}
}

// expand returns e's key, valid until the next call, and what follows e's bytes at the front of stored.
func (l *keyList) expand(previous []byte, e keyEntry, stored []byte) (key, rest []byte) {
	omitted := e.omitted()
	key, rest = stored[:e.length-omitted], stored[e.length-omitted:]
	if omitted > 0 {
		l.expanded = append(append(l.expanded[:0], previous[:omitted]...), key...)
		key = l.expanded
	}
	return key, rest
}
