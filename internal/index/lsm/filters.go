package lsm

import (
	"cmp"
	"encoding/binary"
	"math"

	"github.com/kvrangedb/kvr/internal/base/bloom"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

const (
	// About 0.3% false positives, each of which costs a direct record's Get an index read.
	translationBitsPerKey = 12
	// A range filter that may grow has room for one more key in this many.
	spareShare = 16
	// filtersOverhead is about what filters take in memory beyond their stored size.
	filtersOverhead = 256
	// Once a layer has had to read the filters of one section in this many, it reads the rest together.
	readAheadShare = 8
)

// filters are what a section can tell without its view or a block. Tombstones count as keys. Nil filters tell nothing.
type filters struct {
	// All keys, or nil if the range filter is off.
	ranges *rangefilter.Filter
	// How many keys ranges was made for, and how many were added to it.
	capacity, added int
	// The keys that are not Direct. It is nil if the layer has none, or if ranges holds just the same keys.
	translation *bloom.Filter
}

// mayContain reports whether the section, which is of l, may have key.
func (f *filters) mayContain(l *layer, key []byte, tally *index.Tally) bool {
	switch {
	case f == nil:
	case f.ranges != nil:
		return noteSkip(f.ranges.MayContain(key), tally)
	case f.translation != nil && l.direct == 0:
		return noteSkip(f.translation.Test(key), tally)
	}
	return true
}

func (f *filters) mayContainRange(r index.Range) bool {
	return f == nil || f.ranges == nil || f.ranges.MayContainRange(r.Start, r.End)
}

func noteSkip(maybe bool, tally *index.Tally) bool {
	if !maybe && tally != nil {
		tally.FilterSkips++
	}
	return maybe
}

// mayTranslate reports whether the section, which is of l, may say that key's truth is not at its home.
func (f *filters) mayTranslate(l *layer, key []byte) bool {
	switch {
	case l.direct == l.keys:
		return false
	case f != nil && f.translation != nil:
		return f.translation.Test(key)
	}
	return f.mayContain(l, key, nil)
}

// residentFilters returns the filters if they are in memory, and else nil.
func (s *section) residentFilters() *filters {
	f := s.filters.content.Load()
	if f != nil {
		s.filters.touch()
	}
	return f
}

// filtersOrNil returns the filters of section n, or nil if they cannot be had. Whoever then goes on to the view and
// the blocks meets the fault there, if it matters.
func (x *Index) filtersOrNil(l *layer, n int) *filters {
	if f := l.sections[n].residentFilters(); f != nil {
		return f
	}
	f, _ := x.filters(l, n)
	if int(l.filterMisses.Add(1)) == max(2, len(l.sections)/readAheadShare) {
		x.readAllFilters(l)
	}
	return f
}

// readAllFilters caches all filters of l, if that evicts nothing. A filter is there to save a read, and would otherwise
// cost one to the first query of each section.
func (x *Index) readAllFilters(l *layer) {
	var size int64
	var absent []int
	var refs []record.Ref
	for n := range l.sections {
		if s := &l.sections[n]; s.filters.content.Load() == nil {
			size, absent, refs = size+int64(s.filters.size), append(absent, n), append(refs, s.filtersPart.ref)
		}
	}
	if len(absent) == 0 || size > x.cache.sections.share.Room() {
		return
	}
	x.Objects.Prefetch(refs...)
	reads := x.Objects.NewQueue()
	for _, n := range absent {
		reads.Go(func() error {
			_, err := x.filters(l, n)
			return err
		})
	}
	_ = reads.Wait() // they are read again when they are needed
}

// filters returns the filters of section n, from the cache or the device.
func (x *Index) filters(l *layer, n int) (*filters, error) {
	s := &l.sections[n]
	if f := s.residentFilters(); f != nil {
		return f, nil
	}
	f, err := x.readFilters(l, n, nil)
	if err == nil {
		insert(&x.cache.sections, &s.filters, f)
	}
	return f, err
}

// readFilters reads filters from the device. Failing that it takes spare, unless that is nil, or else makes them again.
func (x *Index) readFilters(l *layer, n int, spare *filters) (*filters, error) {
	p := l.sections[n].filtersPart
	data, cause := x.read(p.ref)
	if cause == nil {
		in := wire.NewReader(data)
		f := readFilters(in, x.Filter != nil)
		if in.OK() {
			return f, nil
		}
		cause = p.ref.ID().Damaged("is not the filters of an index")
	}
	f := spare
	if f == nil {
		f = new(filters)
		if err := x.completeFilters(l, n, f); err != nil {
			return nil, unrepaired(cause, err)
		}
	}
	x.mend(l, p, f.append(nil), cause)
	return f, nil
}

// buildFilters gives a new layer the filters that it did not inherit. A layer that may grow gets room for more keys,
// unless it has a focus: such a filter can take none.
func (x *Index) buildFilters(l *layer, focus rangefilter.Focus, mayGrow bool) error {
	l.focus, l.mayGrow = focus, mayGrow && focus == rangefilter.Focus{}
	for n := range l.sections {
		cell := &l.sections[n].filters
		cell.content.CompareAndSwap(nil, new(filters))
		if err := x.completeFilters(l, n, cell.content.Load()); err != nil {
			return err
		}
	}
	return nil
}

// completeFilters makes what f, the filters of section n, lacks. If that is nothing, it reads no block.
func (x *Index) completeFilters(l *layer, n int, f *filters) error {
	var ranges *rangefilter.Builder
	if x.Filter != nil && f.ranges == nil {
		f.capacity, f.added = l.sections[n].keys, l.sections[n].keys
		if l.mayGrow {
			f.capacity += f.added / spareShare
		}
		opts := *x.Filter
		opts.Focus = cmp.Or(l.focus, opts.Focus)
		ranges = rangefilter.NewBuilder(opts, f.capacity)
	}
	translates := l.direct < l.keys && (l.direct > 0 || x.Filter == nil)
	if ranges == nil && !translates {
		return nil
	}
	v, err := x.view(l, n)
	if err != nil {
		return err
	}
	var reader runReader
	var e index.Entry
	var indirect [][]byte
	reader.reset(x, l.runs, nil)
	for at := range v.places() {
		if !reader.read(at, &e) {
			return reader.err
		}
		if ranges != nil {
			ranges.Add(e.Key)
		}
		if translates && e.Flags&index.Direct == 0 {
			indirect = append(indirect, e.Key)
		}
	}
	if ranges != nil {
		f.ranges = ranges.Finish()
	}
	if translates {
		f.translation = bloom.New(len(indirect) * translationBitsPerKey)
		for _, key := range indirect {
			f.translation.Add(key)
		}
	}
	return nil
}

// grown returns filters that have the range filter of f with newKeys added, for a section that then has so many keys.
// It returns nil if there is no room for them, or if the filter would be far too large.
func (f *filters) grown(newKeys [][]byte, keys int) *filters {
	if f == nil || f.ranges == nil || f.added+len(newKeys) > f.capacity || keys < f.capacity*3/4 {
		return nil
	}
	next := &filters{ranges: f.ranges, capacity: f.capacity, added: f.added + len(newKeys)}
	if len(newKeys) > 0 {
		next.ranges = f.ranges.Clone()
	}
	for _, key := range newKeys {
		next.ranges.Add(key)
	}
	return next
}

// memory returns what each filter takes.
func (f *filters) memory() (ranges, translation int64) {
	if f.ranges != nil {
		ranges = int64(f.ranges.Size())
	}
	return ranges, int64(8 * len(f.translationWords()))
}

func (f *filters) translationWords() []uint64 {
	if f.translation == nil {
		return nil
	}
	return f.translation.Words()
}

func (f *filters) append(b []byte) []byte {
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
func readFilters(in *wire.Reader, wantRanges bool) *filters {
	f := new(filters)
	bits := in.Bytes()
	in.Require(len(bits)%8 == 0)
	if len(bits) >= 8 {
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
