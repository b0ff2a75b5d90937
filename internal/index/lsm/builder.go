package lsm

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// layerBuilder makes one layer: a new run, and a view over it and over the runs that it takes from an older layer.
type layerBuilder struct {
	layer *layer
	run   blockBuilder
	// How many entries the new run has.
	written uint32
	// Reads the runs taken over, for the few keys that become anchors.
	old runReader

	// The entries that are in no segment yet, their keys where known, and the anchor that the first will get.
	items  []item
	keys   [][]byte
	anchor []byte

	draft layerDraft
}

func (x *Index) newLayerBuilder(runs []*run) *layerBuilder {
	sizes := x.Sizes()
	b := &layerBuilder{layer: &layer{runs: runs}, run: blockBuilder{blockSize: sizes.Block}, draft: newLayerDraft(sizes)}
	b.old.reset(x, runs, nil)
	return b
}

// write adds e to the new run. The caller counts it.
func (b *layerBuilder) write(e *index.Entry) {
	b.run.add(e)
	b.push(item{place{b.written, uint8(len(b.layer.runs))}, fingerprint(e.Key)}, e.Key)
	b.written++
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
	segment := segmentDraft{anchor: b.anchor}
	segment.fill(b.items[:n])
	b.draft.segments, n = append(b.draft.segments, segment), segment.len
	if n < len(b.items) {
		b.anchor = slices.Clone(separator(b.key(n-1), b.key(n)))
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

// finish returns the layer and its new run. Either is nil if it has no entries. The layer lacks the filters that it did
// not inherit.
func (b *layerBuilder) finish() (*layer, *run, error) {
	b.cut(nil)
	l := b.layer
	if b.old.err != nil || len(b.draft.segments) == 0 {
		return nil, nil, b.old.err
	}
	var r *run
	if b.written > 0 {
		r = residentRun(b.run.finish())
		l.runs = append(l.runs, r)
		b.old.runs = l.runs
	}
	l.stem = b.findStem()
	if b.old.err != nil {
		return nil, nil, b.old.err
	}
	b.draft.giveSections(l)
	return l, r, nil
}

// findStem reads the layer's first and last keys only if its anchors show that there may be a stem.
func (b *layerBuilder) findStem() stem {
	segments := b.draft.segments
	shared := properPrefix(anchorsOf(segments, 0))
	if len(shared) < stemUnit {
		return stem{}
	}
	first, last := &segments[0], &segments[len(segments)-1]
	for _, at := range []place{first.place(0), last.place(last.len - 1)} {
		shared = shared[:sharedLen(shared, b.old.key(at))]
	}
	return newStem(shared)
}
