package lsm

import (
	"bytes"
	"iter"
	"math"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// layer is sorted runs under one view, with their filters. It has at most one entry for a key, and is never changed.
type layer struct {
	// The layer's description. It is zero for a kept layer, which the directory holds.
	ref  record.Ref
	runs []*run // oldest first
	view view
	filters
	census
	shadow shadow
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

// objects yields all that the layer has on the device.
func (l *layer) objects() iter.Seq[record.Ref] {
	return func(yield func(record.Ref) bool) {
		if l.kept() || !yield(l.ref) {
			return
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

func (l *layer) append(b []byte) []byte {
	b = wire.AppendList(b, l.runs, func(r *run, b []byte) []byte { return r.ref.Append(b) })
	b = l.view.append(b)
	b = wire.Append(b, l.bytes, l.direct, l.stale, l.deleted)
	return l.filters.append(l.shadow.append(b))
}

func (x *Index) loadLayer(ref record.Ref) (*layer, error) {
	data, err := x.Objects.Get(ref)
	if err != nil {
		return nil, err
	}
	return x.decodeLayer(ref, data)
}

func (x *Index) decodeLayer(ref record.Ref, data []byte) (*layer, error) {
	in := wire.NewReader(data)
	l := &layer{ref: ref}
	runRefs := wire.List(in, record.ReadRef)
	if len(runRefs) > maxRuns {
		return nil, ref.ID().Damaged("has too many runs")
	}
	for _, runRef := range runRefs {
		index, err := x.Objects.Get(runRef)
		if err != nil {
			return nil, err
		}
		r, err := decodeRun(runRef, index)
		if err != nil {
			return nil, err
		}
		l.runs = append(l.runs, r)
	}
	l.view, l.keys = readView(in, l.runs)
	l.bytes, l.direct, l.stale, l.deleted = in.Int(math.MaxInt32), in.Int(l.keys), in.Int(l.keys), in.Int(l.keys)
	l.shadow = readShadow(in)
	l.filters = readFilters(in, x.Filter != nil)
	return l, in.Finish("layer in " + ref.ID().String())
}
