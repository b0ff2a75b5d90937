package lsm

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/index"
)

// folder merges newer entries into a bottom layer. It takes the order of the old entries from the old views, and so
// reads only the keys that place a new entry or become an anchor, and the entries of the runs that it absorbs.
type folder struct {
	*layerBuilder
	base *layer
	from runReader
	// The new number of each of base's runs, or absorbed.
	renumber [maxRuns]uint8
	drop     func(*index.Entry)
	// The keys that the section at hand gains, up to one more than its filter could have room for.
	newKeys [][]byte
	entry   index.Entry
}

const (
	absorbed   = maxRuns
	maxNewKeys = 2 * maxSectionKeys / spareShare
)

func (x *Index) newFolder(p *partition, absorb [maxRuns]bool, drop func(*index.Entry)) *folder {
	base := p.bottom()
	f := &folder{base: base, drop: drop}
	var runs []*run
	for i, r := range base.runs {
		// A run of format 1 is always absorbed, so that all runs of a new layer have parity.
		f.renumber[i] = absorbed
		if !absorb[i] && r.hasParity() {
			f.renumber[i] = uint8(len(runs))
			runs = append(runs, r)
		}
	}
	f.layerBuilder = x.newLayerBuilder(runs)
	f.layer.census, f.layer.focus = base.census, p.focus()
	f.from.reset(x, base.runs, nil)
	return f
}

func (f *folder) fold(newer index.Cursor) error {
	e := newer.Seek(nil, index.Forward)
	var s segment
	for n := range f.base.sections {
		old, err := f.from.index.view(f.base, n)
		if err != nil {
			return err
		}
		start := len(f.draft.segments)
		f.newKeys = f.newKeys[:0]
		for i := range old.segments() {
			next, done := f.base.segmentEnd(n, old, i), 0
			old.segment(i, &s)
			for ; e != nil && (next == nil || bytes.Compare(e.Key, next) < 0) && f.from.err == nil; e = newer.Step() {
				done = f.insert(&s, done, e)
			}
			f.carry(&s, done, s.len())
			f.cut(next)
			if f.from.err != nil {
				return f.from.err
			}
		}
		f.inheritFilter(n, start)
	}
	return newer.Err()
}

// inheritFilter keeps section n of the base as it is cut, if its range filter has room for the new keys. Then its old
// keys need not be read. Its segments are those of the draft from start on.
func (f *folder) inheritFilter(n, start int) {
	x, segments := f.from.index, f.draft.segments[start:]
	if x.Filter == nil || !f.base.protected() || f.layer.focus != f.base.focus {
		return
	}
	tooMany := len(f.newKeys) > min(maxNewKeys, f.base.sections[n].keys/spareShare+1) || len(segments) > maxSectionSegments
	if len(segments) == 0 || tooMany {
		return
	}
	old, _ := x.filters(f.base, n) // without them, new ones are made
	if grown := old.grown(f.newKeys, countKeys(segments)); grown != nil {
		f.draft.inherit(start, grown)
	}
}

// insert adds the entries of s from done up to e's key, then e. It returns how much of s is then done.
func (f *folder) insert(s *segment, done int, e *index.Entry) int {
	at := done
	if at < s.len() && f.from.compare(s.place(at), e.Key) < 0 {
		at = f.from.search(s, at+1, e.Key)
	}
	f.carry(s, done, at)
	if at < s.len() && f.from.compare(s.place(at), e.Key) == 0 && f.from.read(s.place(at), &f.entry) {
		e.Supersede(&f.entry)
		f.layer.count(&f.entry, -1)
		f.drop(&f.entry)
		at++
	} else if !spent(e) && len(f.newKeys) <= maxNewKeys {
		f.newKeys = append(f.newKeys, e.Key)
	}
	if !spent(e) {
		f.layer.count(e, 1)
		f.write(e)
	}
	return at
}

// carry adds entries of the old view to the new one.
func (f *folder) carry(s *segment, from, to int) {
	for i := from; i < to; i++ {
		at := s.place(i)
		if run := f.renumber[at.run]; run != absorbed {
			f.push(item{place{at.pos, run}, s.fingerprints[i]}, nil)
		} else if f.from.read(at, &f.entry) {
			f.write(&f.entry)
		}
	}
}
