package rangefilter

import "sync"

// maxExpectedKeys keeps a wild estimate from exhausting memory.
const maxExpectedKeys = 1 << 28

// Builder makes a [Filter] whose levels suit its keys. Until [Builder.Finish] it holds a copy of the keys,
// less what each shares with the one before. It is for one goroutine at a time.
type Builder struct {
	opts     Options
	expected int
	keys     *keyList // nil until the first Add
}

// NewBuilder returns a builder of a filter with room for expectedKeys (at most 2^28), or for the keys added
// if those are more. Room that is left over serves later calls of [Filter.Add].
func NewBuilder(opts Options, expectedKeys int) *Builder {
	return &Builder{opts: opts, expected: min(expectedKeys, maxExpectedKeys)}
}

// Add puts key in the set. Keys should ascend: any other order gives a correct filter, but a less selective one.
func (b *Builder) Add(key []byte) {
	if b.keys == nil {
		b.keys = keyLists.Get().(*keyList)
	}
	b.keys.add(key)
}

// Finish returns the filter and leaves the builder empty.
func (b *Builder) Finish() *Filter {
	keys := b.keys
	if keys == nil {
		return &Filter{levels: planLevels(b.opts, b.expected, &keyList{})}
	}
	f := &Filter{levels: planLevels(b.opts, b.expected, keys)}
	key, suffixes := keys.last[:0], keys.suffixes
	for i, k := range keys.entries {
		kept := k.shared / 8
		key = append(key[:kept], suffixes[:k.length-kept]...)
		suffixes = suffixes[k.length-kept:]
		if i == 0 || keys.unordered {
			f.widen(key)
		}
		f.insert(key, k.shared)
	}
	f.widen(key)
	f.shortest, f.longest = keys.shortest, keys.longest
	b.keys = nil
	keys.release()
	return f
}

// keyList is a front-coded sequence of keys.
type keyList struct {
	entries           []keyEntry
	suffixes          []byte
	last              []byte
	shortest, longest int
	unordered         bool
}

type keyEntry struct {
	shared int // leading bits in common with the key before
	length int
}

// keyLists spares a store that builds filter after filter from growing and clearing these buffers each time.
var keyLists = sync.Pool{New: func() any { return new(keyList) }}

const maxPooledBytes = 16 << 20

func (l *keyList) release() {
	if cap(l.suffixes)+16*cap(l.entries) <= maxPooledBytes {
		*l = keyList{entries: l.entries[:0], suffixes: l.suffixes[:0], last: l.last[:0]}
		keyLists.Put(l)
	}
}

func (l *keyList) add(key []byte) {
	shared := sharedBits(l.last, key)
	kept := shared / 8
	if len(l.entries) == 0 {
		l.shortest = len(key)
	} else if !less(l.last, key, kept) {
		if kept == len(key) && kept == len(l.last) {
			return
		}
		l.unordered = true
	}
	l.shortest, l.longest = min(l.shortest, len(key)), max(l.longest, len(key))
	l.entries = append(l.entries, keyEntry{shared, len(key)})
	l.suffixes = append(l.suffixes, key[kept:]...)
	l.last = append(l.last[:0], key...)
}
