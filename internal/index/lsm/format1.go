package lsm

import (
	"bytes"
	"math"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// decodeFormat1Layer reads a layer that is one object with its view and filters, and whose runs each have an object
// that lists their blocks. Nothing of it can be repaired, and its view and filters stay in memory. All sections have
// the same filters.
func (x *Index) decodeFormat1Layer(ref record.Ref, data []byte) (*layer, error) {
	in := wire.NewReader(data)
	l := &layer{ref: ref}
	runRefs := wire.List(in, record.ReadRef)
	if len(runRefs) > maxRuns {
		return nil, ref.ID().Damaged("has too many runs")
	}
	for _, runRef := range runRefs {
		blockList, err := x.read(runRef)
		if err != nil {
			return nil, err
		}
		r, err := decodeFormat1Run(runRef, blockList)
		if err != nil {
			return nil, err
		}
		l.runs = append(l.runs, r)
	}
	draft := newLayerDraft(x.Sizes())
	draft.segments = readFormat1View(in, l.runs)
	l.keys = countKeys(draft.segments)
	l.bytes, l.direct, l.stale, l.deleted = in.Int(math.MaxInt32), in.Int(l.keys), in.Int(l.keys), in.Int(l.keys)
	l.shadow = readShadow(in)
	f := readFilters(in, x.Filter != nil)
	if err := in.Finish("layer in " + ref.ID().String()); err != nil {
		return nil, err
	}
	draft.giveSections(l)
	for i := range l.sections {
		l.sections[i].filters.content.Store(f)
	}
	return l, nil
}

// readFormat1View reads a view, and checks that it selects only what runs hold.
func readFormat1View(in *wire.Reader, runs []*run) []segmentDraft {
	cursorsSize := cursorSize * in.Int(maxRuns)
	var previous []byte
	drafts := wire.List(in, func(in *wire.Reader) (d segmentDraft) {
		d.anchor = in.Bytes()
		data := in.Bytes()
		d.len = (len(data) - cursorsSize) / 2
		in.Require(d.len > 0 && d.len <= segmentKeys && len(data) == cursorsSize+2*d.len)
		in.Require(previous == nil || bytes.Compare(previous, d.anchor) < 0)
		if !in.OK() {
			return segmentDraft{}
		}
		previous = d.anchor
		s := segment{data[:min(cursorsSize, cursorSize*len(runs))], data[cursorsSize:][:d.len], data[cursorsSize+d.len:]}
		in.Require(s.selectsFrom(runs, false))
		for run := range uint8(len(s.cursors) / cursorSize) {
			d.cursors[run] = s.cursor(run)
		}
		copy(d.fingerprints[:], s.fingerprints)
		copy(d.selectors[:], s.selectors)
		return d
	})
	in.Require(len(drafts) > 0)
	return drafts
}

func decodeFormat1Run(ref record.Ref, blockList []byte) (*run, error) {
	in := wire.NewReader(blockList)
	r := readBlockList(in, ref)
	in.Require(!r.hasParity())
	return r, in.Finish("index block of " + ref.ID().String())
}
