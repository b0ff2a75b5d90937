package lsm

import (
	"bytes"
	"iter"
	"math"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// layer is sorted runs under one view, with their filters. It has at most one entry for a key, and only its
// blemish ever changes.
type layer struct {
	// The layer's run list. It is zero for a kept layer, which the directory holds.
	ref  record.Ref
	runs []*run // oldest first
	parts
	view view
	filters
	census
	shadow shadow
	// Whether the range filter is made with room for more keys.
	mayGrow bool
	// Set when one of the layer's objects is damaged, no entry is lost, and only a new layer can put it right.
	blemished atomic.Bool
}

// shadow estimates what a layer supersedes in the layers under it.
type shadow struct {
	keys int
	// The sum of their weights.
	garbage int64
}

func (s *shadow) add(other shadow) {
	s.keys += other.keys
	s.garbage += other.garbage
}

func (l *layer) kept() bool { return l.ref.IsZero() }

// dead counts the entries of the runs that the view no longer selects.
func (l *layer) dead() int {
	n := -l.keys
	for _, r := range l.runs {
		n += int(r.len)
	}
	return n
}

// protected reports whether the layer can lose any one of its objects. A layer of format 1 cannot.
func (l *layer) protected() bool { return l.kept() || l.ref.Class == record.Mirrored }

// ownObjects returns what the layer has on the device besides its runs, which a later layer may take over.
func (l *layer) ownObjects() []record.Ref {
	return slices.DeleteFunc([]record.Ref{l.ref, l.viewPart.ref, l.filtersPart.ref, l.selection}, record.Ref.IsZero)
}

// storedBytes is the size of all that the layer has on the device.
func (l *layer) storedBytes() int64 {
	n := int64(l.ref.Size) + int64(l.viewPart.ref.Size) + int64(l.filtersPart.ref.Size) + int64(l.selection.Size)
	if l.ref.Class == record.Mirrored {
		n += int64(l.ref.Size)
	}
	for _, r := range l.runs {
		n += int64(r.ref.Size) + int64(r.size)
	}
	return n
}

// objects yields all that the layer has on the device.
func (l *layer) objects() iter.Seq[record.Ref] {
	return func(yield func(record.Ref) bool) {
		for _, ref := range l.ownObjects() {
			if !yield(ref) {
				return
			}
		}
		for _, r := range l.runs {
			for ref := range r.objects() {
				if !yield(ref) {
					return
				}
			}
		}
	}
}

// findSegment returns the segment in which key belongs. Its anchor, its start, its selectors and the slots of its
// blocks are four cache misses, each of which would wait for the last. The group tells about where all of them are.
func (l *layer) findSegment(key []byte) int {
	v := &l.view
	group, abbrev := v.anchors.findGroup(key)
	cpu.Prefetch(&v.anchors.abbrevs[group*groupKeys])
	cpu.Prefetch(&v.starts[group*groupKeys])
	for _, r := range l.runs {
		cpu.Prefetch(&r.slots[group*len(r.slots)/len(v.anchors.groups)])
	}
	cpu.PrefetchAll(v.data[v.groupStarts[group]:v.groupStarts[group+1]])
	return v.anchors.findIn(group, abbrev, key)
}

// get looks key up by its fingerprint. If the filter was not asked yet, it is asked before a block is read.
func (x *Index) get(l *layer, key []byte, fp byte, filtered bool, e *index.Entry, tally *index.Tally) (bool, error) {
	seg := l.view.segment(l.findSegment(key))
	for i := 0; ; i++ {
		skip := bytes.IndexByte(seg.fingerprints[i:], fp)
		if skip < 0 {
			return false, nil
		}
		i += skip
		at := seg.place(i)
		r := l.runs[at.run]
		s := r.slotAt(at.pos)
		if !filtered && s.resident() == nil {
			if filtered = true; !l.mayContain(key, tally) {
				return false, nil
			}
		}
		b, err := x.block(r, s, tally)
		if err != nil {
			return false, err
		}
		// Guessing the entry's place overlaps its cache miss with that of its offset.
		n := s.end - s.start
		cpu.Prefetch(&b[min(s.size-1, offsetSize*(n+1)+(s.size-offsetSize*(n+1))*(at.pos-s.start)/n)])
		if b.entry(int(at.pos-s.start), e); bytes.Equal(e.Key, key) {
			return true, nil
		}
	}
}

func (s shadow) append(b []byte) []byte { return wire.Append(b, int64(s.keys), s.garbage) }

func readShadow(in *wire.Reader) shadow { return shadow{in.Int(math.MaxInt32), in.Int64()} }
