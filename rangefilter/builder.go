package rangefilter

import "slices"

// maxExpectedKeys keeps a wild estimate from exhausting memory.
const maxExpectedKeys = 1 << 28

// Builder makes a [Filter] whose levels suit its keys. Until [Builder.Finish] it holds a copy of the keys,
// less any long prefix that one shares with the one before. It is for one goroutine at a time.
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
		b.keys.reserve(b.expected, len(key))
	}
	b.keys.add(key)
}

// Finish returns the filter and leaves the builder empty.
func (b *Builder) Finish() *Filter {
	keys := b.keys
	if keys == nil {
		return &Filter{levels: planLevels(b.opts, b.expected, &keyList{}, nil)}
	}
	f := new(Filter)
	if focus := b.opts.Focus; focus.Depth > 0 && focus.Bits > 0 && keys.longest > 0 {
		f.focused = newFocusedLevel(keys, focus, b.opts.bitsPerKey())
	}
	f.levels = planLevels(b.opts, b.expected, keys, f.focused)
	// Hashing a stretch of keys before setting their bits lets the processor overlap the work of many keys.
	bottom := f.bottom()
	var pending [128]struct{ hash, cell uint64 }
	var key []byte
	stored := keys.stored
	for entries := range slices.Chunk(keys.entries, len(pending)) {
		for i, e := range entries {
			key, stored = keys.expand(key, e, stored)
			if !f.hasKeys || keys.unordered {
				f.widen(key)
			}
			pending[i].hash, pending[i].cell = bottom.locate(key)
			f.insertExtra(key, e.shared)
		}
		for _, p := range pending[:len(entries)] {
			bottom.set(p.hash, p.cell)
		}
	}
	f.widen(key)
	f.shortest, f.longest = keys.shortest, keys.longest
	b.keys = nil
	keys.release()
	return f
}
