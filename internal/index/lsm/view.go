package lsm

import (
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/internal/base/wire"
)

const (
	maxRuns     = 8
	segmentKeys = 32
	deltaBits   = 5
	cursorSize  = 4
)

// view is a REMIX: the sorted order of the live entries of several runs, cut into segments.
//
// A segment has an anchor key, a cursor offset for each run, and for each entry a fingerprint and a run selector.
// The selector also holds the entry's distance from its run's cursor, so reaching any entry takes no counting,
// and a superseded entry needs no selector at all.
type view struct {
	runs    int
	anchors keyList
	// Segment i is data[starts[i]:starts[i+1]]: cursor offsets, fingerprints, selectors.
	starts []uint32
	data   []byte
	// The start of each group of anchors, and the end of the last.
	groupStarts []uint32
}

// place is where an entry of a view is stored.
type place struct {
	pos uint32
	run uint8
}

type segment struct {
	cursors, fingerprints, selectors []byte
}

func fingerprint(key []byte) byte { return byte(xxh3.Hash(key)) }

func (v *view) segments() int { return v.anchors.len() }

func (v *view) segment(i int) segment {
	data := v.data[v.starts[i]:v.starts[i+1]]
	cursors, rest := data[:cursorSize*v.runs], data[cursorSize*v.runs:]
	return segment{cursors, rest[:len(rest)/2], rest[len(rest)/2:]}
}

func (s *segment) len() int { return len(s.selectors) }

func (s *segment) place(i int) place {
	run, delta := s.selectors[i]>>deltaBits, s.selectors[i]&(1<<deltaBits-1)
	return place{run: run, pos: binary.LittleEndian.Uint32(s.cursors[cursorSize*int(run):]) + uint32(delta)}
}

func (v *view) memory() int {
	return v.anchors.memory() + 4*(cap(v.starts)+len(v.groupStarts)) + cap(v.data)
}

// item is an entry on its way into a view.
type item struct {
	place
	fingerprint byte
}

// addSegment appends a segment with as many of items as its selectors can reach, and returns how many that is.
func (v *view) addSegment(anchor []byte, items []item) int {
	var cursors [maxRuns]uint32
	var seen uint8
	var selectors [segmentKeys]byte
	n := 0
	for _, it := range items {
		if seen&(1<<it.run) == 0 {
			seen |= 1 << it.run
			cursors[it.run] = it.pos
		}
		delta := it.pos - cursors[it.run]
		if delta >= 1<<deltaBits {
			break
		}
		selectors[n] = it.run<<deltaBits | byte(delta)
		n++
	}
	for _, cursor := range cursors[:v.runs] {
		v.data = binary.LittleEndian.AppendUint32(v.data, cursor)
	}
	for _, it := range items[:n] {
		v.data = append(v.data, it.fingerprint)
	}
	v.data = append(v.data, selectors[:n]...)
	v.endSegment(anchor)
	return n
}

func (v *view) endSegment(anchor []byte) {
	if len(v.starts) == 0 {
		v.starts = append(v.starts, 0)
	}
	v.starts = append(v.starts, uint32(len(v.data)))
	v.anchors.add(anchor)
}

// finish readies a built view for reading, and sheds the spare room of its arrays.
func (v *view) finish() {
	v.data, v.starts = slices.Clone(v.data), slices.Clone(v.starts)
	v.anchors.data, v.anchors.ends = slices.Clone(v.anchors.data), slices.Clone(v.anchors.ends)
	v.anchors.finish()
	v.groupStarts = make([]uint32, len(v.anchors.groups)+1)
	for g := range v.groupStarts {
		v.groupStarts[g] = v.starts[min(g*groupKeys, v.segments())]
	}
}

func (v *view) append(b []byte) []byte {
	b = wire.Append(b, v.runs, v.segments())
	for i := range v.segments() {
		b = wire.AppendBytes(b, v.anchors.at(i))
		b = wire.AppendBytes(b, v.data[v.starts[i]:v.starts[i+1]])
	}
	return b
}

// readView reads a view, and checks that it selects only what runs hold. It returns how many entries it selects.
func readView(in *wire.Reader, runs []*run) (v view, keys int) {
	v.runs = in.Int(maxRuns)
	for i := range in.Count() {
		anchor, data := in.Bytes(), in.Bytes()
		perKey := len(data) - cursorSize*v.runs
		if in.Require(perKey > 0 && perKey <= 2*segmentKeys && perKey%2 == 0); !in.OK() {
			return view{}, 0
		}
		v.data = append(v.data, data...)
		v.endSegment(anchor)
		s := v.segment(i)
		for j, selector := range s.selectors {
			run := int(selector >> deltaBits)
			in.Require(run < min(v.runs, len(runs)) && s.place(j).pos < runs[run].len)
		}
		keys += s.len()
	}
	if in.Require(keys > 0 && v.anchors.ascending()); in.OK() {
		v.finish()
	}
	return v, keys
}
