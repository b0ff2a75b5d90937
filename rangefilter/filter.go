package rangefilter

import (
	"bytes"
	"reflect"
	"slices"
)

// maxBound is how many bytes of the least and greatest keys a filter keeps.
const maxBound = 64

// Filter answers queries about a set of keys. Any number of goroutines may query, clone or encode it at once;
// [Filter.Add] and [Filter.UnmarshalBinary] need it to themselves. The zero value is an empty filter of the least size.
type Filter struct {
	hasKeys           bool
	shortest, longest int     // key lengths
	levels            []level // by ascending depth; the last, the bottom, is a whole number of bytes deep
	least, greatest   []byte  // cut to maxBound; replaced, never changed, as clones share them
	focused           *focusedLevel
}

func bound(key []byte) []byte { return key[:min(len(key), maxBound)] }

func (f *Filter) bottom() *level { return &f.levels[len(f.levels)-1] }

// MayContain reports whether key may be in the set.
func (f *Filter) MayContain(key []byte) bool {
	if !f.hasKeys || len(key) < f.shortest || len(key) > f.longest {
		return false
	}
	l := f.bottom()
	if len(key) > l.depth/8 {
		return l.test(locateWhole(key)) != 0 && f.focused.mayContain(key)
	}
	return l.test(l.locate(key)) != 0 && f.focused.mayContain(key)
}

// MayContainRange reports whether the set may hold a key from lo up to, but not including, hi.
// A nil hi means no upper bound; an empty hi that is not nil is below every key.
func (f *Filter) MayContainRange(lo, hi []byte) bool {
	// Comparing the first eight bytes as numbers usually spares the calls that compare the rest.
	if !f.hasKeys || window(lo, 0) >= window(f.greatest, 0) && bytes.Compare(bound(lo), f.greatest) > 0 {
		return false
	}
	if hi == nil {
		return true
	}
	shared := sharedBits(lo, hi) / 8
	if !less(lo, hi, shared) || window(hi, 0) <= window(f.least, 0) && bytes.Compare(hi, f.least) <= 0 {
		return false
	}
	if !f.focused.mayContainRange(lo, hi, shared, f.shortest) {
		return false
	}
	var d descent
	for i := 0; i < len(f.levels) && shared >= f.levels[i].offset; i++ {
		l := &f.levels[i]
		first, last := l.number(lo), l.number(hi)
		skipFirst, skipLast := f.endsCell(l, lo), f.startsCell(l, hi)
		if first == last && (skipFirst || skipLast) {
			return false
		}
		if skipFirst {
			first++
		}
		if skipLast {
			last--
		}
		if first > last {
			return false
		}
		d.add(f, first, last)
	}
	return d.mayFind(lo)
}

// endsCell reports whether every stored key in lo's cell is less than lo.
func (f *Filter) endsCell(l *level, lo []byte) bool {
	return 8*f.longest <= l.depth && len(lo) > f.longest
}

// startsCell reports whether no stored key in hi's cell is less than hi. If hi has only zeros beyond the cell,
// such a key could only be hi without some of its trailing zeros.
func (f *Filter) startsCell(l *level, hi []byte) bool {
	return len(hi) <= l.offset+8 && window(hi, l.offset)&(1<<l.shift-1) == 0 &&
		(len(hi) <= f.shortest || hi[len(hi)-1] != 0)
}

// MayContainPrefix reports whether the set may hold a key that starts with prefix.
func (f *Filter) MayContainPrefix(prefix []byte) bool {
	if !f.hasKeys || len(prefix) > f.longest || bytes.Compare(bound(prefix), f.greatest) > 0 ||
		bytes.Compare(prefix, f.least[:min(len(prefix), len(f.least))]) < 0 {
		return false
	}
	if !f.focused.mayContainPrefix(prefix) {
		return false
	}
	var d descent
	for i := 0; i < len(f.levels) && len(prefix) >= f.levels[i].offset; i++ {
		l := &f.levels[i]
		free := uint(max(0, l.depth-8*len(prefix)))
		first := l.number(prefix)
		d.add(f, first, first|(1<<free-1))
	}
	return d.mayFind(prefix)
}

// Add puts key, which may be any key, in the set. The levels keep their depths and sizes, so false positives
// grow once the filter holds more keys than its builder expected, or keys unlike those that it was built from.
// The level of a [Focus] cannot take keys, and is dropped.
func (f *Filter) Add(key []byte) {
	f.focused = nil
	if len(f.levels) == 0 {
		f.levels = []level{newLevel(defaultDepth, lineBits, 1)}
	}
	f.widen(key)
	f.bottom().set(f.bottom().locate(key))
	f.insertExtra(key, 0)
}

// widen makes the bounds and lengths include key.
func (f *Filter) widen(key []byte) {
	b := bound(key)
	if !f.hasKeys || bytes.Compare(b, f.least) < 0 {
		f.least = bytes.Clone(b)
	}
	if !f.hasKeys || bytes.Compare(b, f.greatest) > 0 {
		f.greatest = bytes.Clone(b)
	}
	if !f.hasKeys || len(key) < f.shortest {
		f.shortest = len(key)
	}
	f.longest = max(f.longest, len(key))
	f.hasKeys = true
}

// insertExtra sets all of key's bits but those of its bottom cell. It skips the levels on which a key with the
// same first shared bits has set them.
func (f *Filter) insertExtra(key []byte, shared int) {
	for i := len(f.levels) - 2; i >= 0 && f.levels[i].depth > shared; i-- {
		l := &f.levels[i]
		l.set(l.locate(key))
	}
	if l := f.bottom(); len(key) > l.depth/8 {
		l.set(locateWhole(key))
	}
}

// Clone returns a copy that can be changed without affecting f.
func (f *Filter) Clone() *Filter {
	c := *f
	c.levels = slices.Clone(f.levels)
	for i, l := range f.levels {
		c.levels[i].words = slices.Clone(l.words)
	}
	return &c
}

// Size returns the filter's memory in bytes.
func (f *Filter) Size() int {
	size := int(reflect.TypeFor[Filter]().Size()) + len(f.least) + len(f.greatest)
	for _, l := range f.levels {
		size += int(reflect.TypeFor[level]().Size()) + 8*len(l.words)
	}
	if f.focused != nil {
		size += int(reflect.TypeFor[focusedLevel]().Size()) + f.focused.set.size()
	}
	return size
}
