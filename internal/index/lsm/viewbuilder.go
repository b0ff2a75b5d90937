package lsm

import (
	"encoding/binary"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// item is an entry on its way into a view.
type item struct {
	place
	fingerprint byte
}

// segmentDraft is a segment that is in no view yet.
type segmentDraft struct {
	anchor                  []byte
	cursors                 [maxRuns]uint32
	fingerprints, selectors [segmentKeys]byte
	len                     int
}

// fill takes as many of items as the selectors can reach.
func (d *segmentDraft) fill(items []item) {
	var seen uint8
	for _, it := range items {
		if seen&(1<<it.run) == 0 {
			seen |= 1 << it.run
			d.cursors[it.run] = it.pos
		}
		delta := it.pos - d.cursors[it.run]
		if delta >= 1<<deltaBits {
			break
		}
		d.fingerprints[d.len], d.selectors[d.len] = it.fingerprint, it.run<<deltaBits|byte(delta)
		d.len++
	}
}

func (d *segmentDraft) place(i int) place {
	run := d.selectors[i] >> deltaBits
	return place{run: run, pos: d.cursors[run] + uint32(d.selectors[i]&(1<<deltaBits-1))}
}

func (d *segmentDraft) plain() bool {
	return string(d.selectors[:d.len]) == string(consecutive[:d.len])
}

func countKeys(drafts []segmentDraft) (keys int) {
	for i := range drafts {
		keys += drafts[i].len
	}
	return keys
}

// anchorsOf returns the anchors of all drafts but the first, without their first skip bytes.
func anchorsOf(drafts []segmentDraft, skip int) [][]byte {
	anchors := make([][]byte, len(drafts)-1)
	for i := range anchors {
		anchors[i] = drafts[i+1].anchor[skip:]
	}
	return anchors
}

// makeView returns the view of up to maxViewSegments drafts, in a layer that has so many runs and such a stem.
func makeView(drafts []segmentDraft, runs, stemLen int) view {
	cursors, keySize := runs, 2
	if !slices.ContainsFunc(drafts, func(d segmentDraft) bool { return !d.plain() }) {
		runs, cursors, keySize = 0, 1, 1
	}
	anchors := anchorsOf(drafts, stemLen)
	prefix := properPrefix(anchors)
	builder := blockBuilder{blockSize: anchorBlockSize, entries: make([]index.Entry, 0, len(anchors))}
	for _, anchor := range anchors {
		builder.add(&index.Entry{Key: anchor[len(prefix):]})
	}
	size := viewHeaderSize + len(prefix) + (abbrevSize+2+cursorSize*cursors)*len(drafts) + 2 + keySize*countKeys(drafts)
	anchorBlocks := builder.finish()
	for _, b := range anchorBlocks {
		size += 2 + len(b)
	}

	v := append(appendU16(make([]byte, 0, size), runs, len(drafts), len(prefix)), prefix...)
	v = binary.LittleEndian.AppendUint32(v, 0)
	for _, anchor := range anchors {
		v = binary.LittleEndian.AppendUint32(v, uint32(abbreviate(anchor[len(prefix):])))
	}
	offset := 0
	for i := range drafts {
		v = appendU16(v, offset)
		offset += cursorSize*cursors + keySize*drafts[i].len
	}
	v = appendU16(v, offset)
	for i := range drafts {
		d := &drafts[i]
		for _, cursor := range d.cursors[:cursors] {
			v = binary.LittleEndian.AppendUint32(v, cursor)
		}
		v = append(v, d.fingerprints[:d.len]...)
		if runs > 0 {
			v = append(v, d.selectors[:d.len]...)
		}
	}
	for _, b := range anchorBlocks {
		v = append(appendU16(v, len(b)), b...)
	}
	return v
}

// layerDraft is the segments of a new layer, and the sections that they are cut into.
type layerDraft struct {
	segments []segmentDraft
	sections []sectionDraft
	// How many keys a new section should have.
	sectionKeys int
}

// sectionDraft has the segments from start up to end, and filters if it inherits them.
type sectionDraft struct {
	start, end int
	filters    *filters
}

// newLayerDraft aims at views and filters of about a block's size.
func newLayerDraft(sizes *index.Sizes) layerDraft {
	return layerDraft{sectionKeys: min(maxSectionKeys, max(2*segmentKeys, sizes.Block/2))}
}

// cutUpTo shares the segments before end that have no section yet evenly among new ones.
func (d *layerDraft) cutUpTo(end int) {
	start := 0
	if len(d.sections) > 0 {
		start = d.sections[len(d.sections)-1].end
	}
	n := end - start
	byKeys := (countKeys(d.segments[start:end]) + d.sectionKeys/2) / d.sectionKeys
	pieces := max(byKeys, (n+maxSectionSegments-1)/maxSectionSegments)
	for i := range pieces {
		d.sections = append(d.sections, sectionDraft{start: start + i*n/pieces, end: start + (i+1)*n/pieces})
	}
}

// inherit makes one section of the segments from start on, whose keys are all in f.
func (d *layerDraft) inherit(start int, f *filters) {
	d.cutUpTo(start)
	d.sections = append(d.sections, sectionDraft{start, len(d.segments), f})
}

// giveSections gives l, which has its runs and its stem, its sections. Their views are resident.
func (d *layerDraft) giveSections(l *layer) {
	d.cutUpTo(len(d.segments))
	l.sections = make([]section, len(d.sections))
	lowers := make([][]byte, len(d.sections))
	for i, draft := range d.sections {
		s, segments := &l.sections[i], d.segments[draft.start:draft.end]
		v := makeView(segments, len(l.runs), len(l.stem.text))
		s.keys, s.view.size = countKeys(segments), uint32(len(v))
		s.view.fill(v)
		s.filters.content.Store(draft.filters)
		if i > 0 {
			lowers[i] = segments[0].anchor[len(l.stem.text):]
		}
	}
	l.lowers = newKeyList(lowers)
	for i := range d.segments {
		for _, selector := range d.segments[i].selectors[:d.segments[i].len] {
			l.live[selector>>deltaBits]++
		}
	}
}
