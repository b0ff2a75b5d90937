package lsm

import (
	"encoding/binary"
	"math"

	"github.com/kvrangedb/kvr/internal/base/bloom"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

// About 0.3% false positives, each of which costs a direct record's Get an index read.
const translationBitsPerKey = 12

// filters are what a layer can tell without reading a block. Tombstones count as keys.
type filters struct {
	// All keys, or nil if the range filter is off.
	ranges *rangefilter.Filter
	// How many keys ranges was made for, and how many were added to it.
	capacity, added int
	// The keys that are not Direct. It is nil if there are none, or if ranges holds just the same keys.
	translation *bloom.Filter
}

func (l *layer) mayContain(key []byte, tally *index.Tally) bool {
	switch {
	case l.ranges != nil:
		return noteSkip(l.ranges.MayContain(key), tally)
	case l.translation != nil && l.direct == 0:
		return noteSkip(l.translation.Test(key), tally)
	}
	return true
}

func (l *layer) mayContainRange(lo, hi []byte, tally *index.Tally) bool {
	return l.ranges == nil || noteSkip(l.ranges.MayContainRange(lo, hi), tally)
}

func noteSkip(maybe bool, tally *index.Tally) bool {
	if !maybe && tally != nil {
		tally.FilterSkips++
	}
	return maybe
}

// mayTranslate reports whether the layer may say that key's truth is not at its home.
func (l *layer) mayTranslate(key []byte) bool {
	switch {
	case l.direct == l.keys:
		return false
	case l.translation != nil:
		return l.translation.Test(key)
	}
	return l.mayContain(key, nil)
}

// buildFilters gives l its filters. If l was folded from base, which lacked newKeys of its keys, and base's range
// filter has room for those, then only the newest run is read for it. A layer that may grow gets such room.
func (x *Index) buildFilters(l, base *layer, newKeys int, mayGrow bool) error {
	l.mayGrow = mayGrow
	var ranges *rangefilter.Builder
	switch {
	case x.Filter == nil:
	case base != nil && base.ranges != nil && base.added+newKeys <= base.capacity && l.keys >= base.capacity*3/4:
		l.ranges, l.capacity, l.added = base.ranges, base.capacity, base.added+newKeys
		if newKeys > 0 {
			l.ranges = l.ranges.Clone()
			addResidentKeys(l.ranges, l.runs[len(l.runs)-1])
		}
	default:
		if l.capacity, l.added = l.keys, l.keys; mayGrow {
			l.capacity += l.keys / 10
		}
		ranges = rangefilter.NewBuilder(*x.Filter, l.capacity)
	}
	if indirect := l.keys - l.direct; indirect > 0 && (l.direct > 0 || x.Filter == nil) {
		l.translation = bloom.New(indirect * translationBitsPerKey)
	}
	if ranges == nil && l.translation == nil {
		return nil
	}
	var c layerCursor
	c.open(x, l, nil)
	for e := c.Seek(nil, index.Forward); e != nil; e = c.Step() {
		if ranges != nil {
			ranges.Add(e.Key)
		}
		if l.translation != nil && e.Flags&index.Direct == 0 {
			l.translation.Add(e.Key)
		}
	}
	if ranges != nil {
		l.ranges = ranges.Finish()
	}
	return c.err
}

func addResidentKeys(f *rangefilter.Filter, r *run) {
	for i := range r.slots {
		b := r.slots[i].resident()
		for j := range b.len() {
			f.Add(b.key(j))
		}
	}
}

func (f *filters) rangeMemory() int {
	if f.ranges == nil {
		return 0
	}
	return f.ranges.Size()
}

func (f *filters) translationWords() []uint64 {
	if f.translation == nil {
		return nil
	}
	return f.translation.Words()
}

func (f *filters) appendFilters(b []byte) []byte {
	words := f.translationWords()
	b = wire.Append(b, 8*len(words))
	for _, word := range words {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	b = wire.Append(b, f.capacity, f.added)
	if f.ranges != nil {
		b, _ = f.ranges.AppendBinary(b) // it cannot fail
	}
	return b
}

// readFilters reads to the end of the input.
func readFilters(in *wire.Reader, wantRanges bool) (f filters) {
	bits := in.Bytes()
	if in.Require(len(bits)%8 == 0); len(bits) >= 8 {
		words := make([]uint64, len(bits)/8)
		for i := range words {
			words[i] = binary.LittleEndian.Uint64(bits[8*i:])
		}
		f.translation = bloom.From(words)
	}
	f.capacity, f.added = in.Int(math.MaxInt32), in.Int(math.MaxInt32)
	if ranges := in.Take(in.Len()); len(ranges) > 0 && wantRanges {
		f.ranges = new(rangefilter.Filter)
		in.Require(f.ranges.UnmarshalBinary(ranges) == nil)
	}
	return f
}
