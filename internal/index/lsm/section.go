package lsm

import (
	"slices"
	"sync/atomic"
	"unique"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/index"
)

const (
	// A new section has about this many keys, or fewer where blocks are small.
	maxSectionKeys = 4096
	// It has at most this many segments, which leaves room for a view that is made again to come out with more.
	maxSectionSegments = 512
)

// section is a range of a layer's keys, with a view and filters of its own. These are read, cached and repaired by
// themselves, so that a lookup costs a few kilobytes however large the layer is.
type section struct {
	view    bytesCell
	filters cell[filters]
	keys    int
	// They are zero in a kept layer and in format 1, whose views and filters are always resident.
	viewPart, filtersPart part
	// A view that was made again, and came out unlike the stored one. It stays in memory.
	remade atomic.Pointer[view]
}

// setSizes tells the cells what the stored parts take in memory.
func (s *section) setSizes() {
	s.view.size, s.filters.size = s.viewPart.ref.Size, s.filtersPart.ref.Size+filtersOverhead
}

// residentView returns the view if it is in memory, and else nil.
func (s *section) residentView() view {
	if v := s.view.bytes(); v != nil {
		s.view.touch()
		return v
	}
	if v := s.remade.Load(); v != nil {
		return *v
	}
	return nil
}

// view returns the view of section n, from the cache or the device.
func (x *Index) view(l *layer, n int) (view, error) {
	s := &l.sections[n]
	if v := s.residentView(); v != nil {
		return v, nil
	}
	v, err := x.readView(l, n, nil)
	if err == nil && s.remade.Load() == nil {
		insert(&x.cache.sections, &s.view.cell, s.view.first(v))
	}
	return v, err
}

// readView reads a view from the device. Failing that it takes spare, unless that is nil, or else makes it again.
func (x *Index) readView(l *layer, n int, spare view) (view, error) {
	s := &l.sections[n]
	data, cause := x.read(s.viewPart.ref)
	if cause == nil && !view(data).wellFormed(l.runs, s.keys) {
		cause = s.viewPart.ref.ID().Damaged("is not an index view")
	}
	if cause == nil {
		return data, nil
	}
	v := spare
	if v == nil {
		var err error
		if v, err = x.rebuildView(l, n); err != nil {
			return nil, unrepaired(cause, err)
		}
	}
	if !x.mend(l, s.viewPart, v, cause) {
		s.remade.Store(&v)
	}
	return v, nil
}

// stem is what all keys of a layer start with, where that is long. Anchors leave it out. It is cut to a whole number
// of units, so that layers whose keys share a little more or less have the same, and memory has one copy of it.
type stem struct {
	text string
	// The copy is shared for as long as anyone has its handle.
	handle unique.Handle[string]
}

const stemUnit = 64

func newStem(shared []byte) stem {
	if len(shared) < stemUnit {
		return stem{}
	}
	handle := unique.Make(string(shared[:len(shared)/stemUnit*stemUnit]))
	return stem{handle.Value(), handle}
}

// findSection returns the section in which key belongs.
func (l *layer) findSection(key []byte) int {
	key, order := cutPrefix(key, l.stem.text)
	switch {
	case order < 0 || len(l.sections) == 1:
		return 0
	case order > 0:
		return len(l.sections) - 1
	}
	return l.lowers.find(key)
}

// findSegment returns the segment in which key belongs, given the view of its section.
func (l *layer) findSegment(v view, key []byte) int {
	key, order := cutPrefix(key, l.stem.text)
	switch {
	case order < 0:
		return 0
	case order > 0:
		return v.segments() - 1
	}
	return v.find(key)
}

// seekSegment is findSegment for a reader that goes on to the entries. The view's front and the slots of the section's
// blocks are cache misses that would each wait for the last, and the section tells about where the slots are.
func (l *layer) seekSegment(n int, v view, key []byte) int {
	v.prefetch()
	i := l.findSegment(v, key)
	cpu.PrefetchAll(v.segmentBytes(i))
	progress := uint64(n<<16+i<<16/v.segments()) / uint64(len(l.sections))
	for _, r := range l.runs {
		cpu.Prefetch(&r.slots[progress*uint64(len(r.slots))>>16])
	}
	return i
}

// lower returns where a section starts, which is nil for the first and for the one after the last.
func (l *layer) lower(n int) []byte {
	if n == 0 || n == len(l.sections) {
		return nil
	}
	return slices.Concat([]byte(l.stem.text), l.lowers.at(n))
}

func (l *layer) sectionRange(n int) index.Range {
	return index.Range{Start: l.lower(n), End: l.lower(n + 1)}
}

// segmentEnd returns the anchor that follows segment i of section n, whose view is v, or nil.
func (l *layer) segmentEnd(n int, v view, i int) []byte {
	if i+1 < v.segments() {
		return v.anchor(l.stem.text, i+1)
	}
	return l.lower(n + 1)
}

func (l *layer) segmentRange(n int, v view, i int) index.Range {
	if i == 0 {
		return index.Range{Start: l.lower(n), End: l.segmentEnd(n, v, i)}
	}
	return index.Range{Start: v.anchor(l.stem.text, i), End: l.segmentEnd(n, v, i)}
}

// estimateRank returns about how many entries of l are below key. A view that cannot be read only makes it rougher.
func (x *Index) estimateRank(l *layer, key []byte) (rank int) {
	n := l.findSection(key)
	for i := range n {
		rank += l.sections[i].keys
	}
	if v, err := x.view(l, n); err == nil {
		rank += l.sections[n].keys * l.findSegment(v, key) / v.segments()
	}
	return rank
}
