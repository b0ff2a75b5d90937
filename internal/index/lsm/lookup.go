package lsm

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// lookup finds the newest entry for key in layers. The entry's key is the caller's own.
func (x *Index) lookup(layers []*layer, key []byte, e *index.Entry, tally *index.Tally) (bool, error) {
	fp := fingerprint(key)
	for i, l := range layers {
		n := l.findSection(key)
		// Most keys are in the bottom layer, where the filter would only add a cache miss.
		filtered := i < len(layers)-1
		if filtered && !x.filtersOrNil(l, n).mayContain(l, key, tally) {
			continue
		}
		if found, err := x.get(l, n, key, fp, filtered, e, tally); found || err != nil {
			return found, err
		}
	}
	return false, nil
}

// get looks key up in section n by its fingerprint. If the filter was not asked yet, it is asked before the device is.
// It is read only once it would have saved a read, so Gets of keys that are there spend no memory on filters.
func (x *Index) get(l *layer, n int, key []byte, fp byte, filtered bool, e *index.Entry, tally *index.Tally) (bool, error) {
	section := &l.sections[n]
	v := section.residentView()
	hasRead := v == nil
	if v == nil {
		if !filtered && !section.residentFilters().mayContain(l, key, tally) {
			return false, nil
		}
		var err error
		if v, err = x.view(l, n); err != nil {
			return false, err
		}
	}
	var seg segment
	var g group
	v.segment(l.seekSegment(n, v, key), &seg)
	for i := 0; ; i++ {
		skip := bytes.IndexByte(seg.fingerprints[i:], fp)
		if skip < 0 {
			break
		}
		i += skip
		at := seg.place(i)
		r := l.runs[at.run]
		s := r.slotAt(at.pos)
		s.prefetch(at.pos, at.pos+1)
		if s.resident() == nil {
			if !filtered && !section.residentFilters().mayContain(l, key, tally) {
				return false, nil
			}
			hasRead = true
		}
		b, err := x.block(r, s, tally)
		if err != nil {
			return false, err
		}
		b.findGroup(int(at.pos-s.start), &g)
		if g.compare(g.record(int(at.pos-s.start)-g.first, e), key) == 0 {
			e.Key = key
			return true, nil
		}
	}
	if hasRead {
		x.filtersOrNil(l, n)
	}
	return false, nil
}

// mayContain reports whether the filters allow that one of layers has key.
func (x *Index) mayContain(layers []*layer, key []byte, tally *index.Tally) bool {
	for _, l := range slices.Backward(layers) {
		if x.filtersOrNil(l, l.findSection(key)).mayContain(l, key, tally) {
			return true
		}
	}
	return false
}

// mayTranslate reports whether one of layers may say that key's truth is not at its home.
func (x *Index) mayTranslate(layers []*layer, key []byte) bool {
	for _, l := range layers {
		if l.direct < l.keys && x.filtersOrNil(l, l.findSection(key)).mayTranslate(l, key) {
			return true
		}
	}
	return false
}

// sectionsOf returns the first and last sections that may have keys of r, which has an end. If a whole section lies
// between them, r is known to have keys, and there is no need to ask any.
func (l *layer) sectionsOf(r index.Range) (first, last int, worthAsking bool) {
	first, last = l.findSection(r.Start), l.findSection(r.End)
	return first, last, last-first < 2
}

// mayContainRange reports whether l may have a key of r, which has an end. It asks only the filters that are in memory.
func (l *layer) mayContainRange(r index.Range, tally *index.Tally) bool {
	return l.askSections(r, tally, func(n int) *filters { return l.sections[n].residentFilters() })
}

// mayContainRange is the layer's own, but reads the filters that it needs.
func (x *Index) mayContainRange(l *layer, r index.Range, tally *index.Tally) bool {
	return x.Filter == nil || l.askSections(r, tally, func(n int) *filters { return x.filtersOrNil(l, n) })
}

func (l *layer) askSections(r index.Range, tally *index.Tally, filtersOf func(section int) *filters) bool {
	first, last, worthAsking := l.sectionsOf(r)
	if !worthAsking {
		return true
	}
	for n := first; n <= last; n++ {
		if filtersOf(n).mayContainRange(r) {
			return true
		}
	}
	return noteSkip(false, tally)
}
