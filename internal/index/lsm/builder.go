package lsm

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/index"
)

// layerBuilder makes one layer: a new run, and a view over it and over the runs that it takes from an older layer.
type layerBuilder struct {
	layer *layer
	run   runBuilder
	// Reads the runs taken over, for the few keys that become anchors.
	old runReader

	// The entries that are in no segment yet, their keys where known, and the anchor that the first will get.
	items  []item
	keys   [][]byte
	anchor []byte
}

func (x *Index) newLayerBuilder(runs []*run) *layerBuilder {
	b := &layerBuilder{layer: &layer{runs: runs, view: view{runs: len(runs) + 1}}, run: runBuilder{blockSize: x.Sizes().Block}}
	b.old.reset(x, runs, nil)
	return b
}

// write adds e to the new run. The caller counts it.
func (b *layerBuilder) write(e *index.Entry) {
	b.push(item{place{b.run.add(e), uint8(len(b.layer.runs))}, fingerprint(e.Key)}, e.Key)
}

// push adds the next entry in key order. Its key may be nil.
func (b *layerBuilder) push(it item, key []byte) {
	b.items, b.keys = append(b.items, it), append(b.keys, key)
	if len(b.items) == 2*segmentKeys {
		b.emit(segmentKeys)
	}
}

// cut ends the open segment, splitting it evenly if it is too long. The next will have the given anchor.
func (b *layerBuilder) cut(nextAnchor []byte) {
	for n := len(b.items); n > 0; n = len(b.items) {
		if n > segmentKeys {
			n /= 2
		}
		b.emit(min(n, segmentKeys))
	}
	b.anchor = nextAnchor
}

// emit makes a segment of up to n items.
func (b *layerBuilder) emit(n int) {
	n = b.layer.view.addSegment(b.anchor, b.items[:n])
	if n < len(b.items) {
		b.anchor = separator(b.key(n-1), b.key(n))
	}
	b.items = b.items[:copy(b.items, b.items[n:])]
	b.keys = b.keys[:copy(b.keys, b.keys[n:])]
}

func (b *layerBuilder) key(i int) []byte {
	if b.keys[i] != nil {
		return b.keys[i]
	}
	return b.old.key(b.items[i].place)
}

// finish returns the layer, which lacks its filters, and its new run. Either is nil if it has no entries.
func (b *layerBuilder) finish() (*layer, *run, error) {
	b.cut(nil)
	l := b.layer
	if b.old.err != nil || l.view.segments() == 0 {
		return nil, nil, b.old.err
	}
	l.view.finish()
	r := b.run.finish()
	if r != nil {
		l.runs = append(l.runs, r)
	}
	return l, r, nil
}

// folder merges newer entries into a bottom layer. It takes the order of the old entries from the old view, and so
// reads only the keys that place a new entry or become an anchor, and the entries of the runs that it absorbs.
type folder struct {
	*layerBuilder
	base *layer
	from runReader
	// The new number of each of base's runs, or absorbed.
	renumber [maxRuns]uint8
	drop     func(*index.Entry)
	newKeys  int
	entry    index.Entry
}

const absorbed = maxRuns

func (x *Index) newFolder(base *layer, absorb [maxRuns]bool, drop func(*index.Entry)) *folder {
	f := &folder{base: base, drop: drop}
	var runs []*run
	for i, r := range base.runs {
		// A run of format 1 is always absorbed, so that all runs of a new layer have parity.
		if f.renumber[i] = absorbed; !absorb[i] && r.hasParity() {
			f.renumber[i] = uint8(len(runs))
			runs = append(runs, r)
		}
	}
	f.layerBuilder = x.newLayerBuilder(runs)
	f.layer.census = base.census
	f.from.reset(x, base.runs, nil)
	return f
}

func (f *folder) fold(newer index.Cursor) error {
	old := &f.base.view
	e := newer.Seek(nil, index.Forward)
	for i := 0; i < old.segments() && f.from.err == nil; i++ {
		var next []byte
		if i+1 < old.segments() {
			next = old.anchors.at(i + 1)
		}
		s, done := old.segment(i), 0
		for ; e != nil && (next == nil || bytes.Compare(e.Key, next) < 0) && f.from.err == nil; e = newer.Step() {
			done = f.insert(&s, done, e)
		}
		f.carry(&s, done, s.len())
		f.cut(next)
	}
	if f.from.err != nil {
		return f.from.err
	}
	return newer.Err()
}

// insert adds the entries of s from done up to e's key, then e. It returns how much of s is then done.
func (f *folder) insert(s *segment, done int, e *index.Entry) int {
	at := done
	if at < s.len() && bytes.Compare(f.from.key(s.place(at)), e.Key) < 0 {
		at = f.from.search(s, at+1, e.Key)
	}
	f.carry(s, done, at)
	if at < s.len() && f.from.read(s.place(at), &f.entry) && bytes.Equal(f.entry.Key, e.Key) {
		e.Supersede(&f.entry)
		f.layer.count(&f.entry, -1)
		f.drop(&f.entry)
		at++
	} else if !spent(e) {
		f.newKeys++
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
