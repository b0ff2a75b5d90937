package lsm

import (
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/index"
)

const (
	maxRuns     = 8
	segmentKeys = 32
	deltaBits   = 5
	cursorSize  = 4
	abbrevSize  = 4

	viewHeaderSize = 6
	// maxViewSegments is how many segments a view's offsets can reach.
	maxViewSegments = math.MaxUint16 / (cursorSize*maxRuns + 2*segmentKeys)
	// anchorBlockSize leaves room in a block's 64 KiB for the longest key.
	anchorBlockSize = 32 << 10
)

// view is a REMIX of one section of a layer: the sorted order of the live entries of several runs, cut into segments.
// Like a block, it is checked when it is read and then used as it is.
//
// A segment has an anchor key, a cursor offset for each run, and for each entry a fingerprint and a run selector.
// The selector also holds the entry's distance from its run's cursor, so reaching any entry takes no counting,
// and a superseded entry needs no selector at all. A plain view, whose segments have consecutive entries of the first
// run, says that it has no runs. It has one cursor offset for a segment, and no selectors.
//
// The first segment has no anchor. The others lack the layer's stem and the view's prefix. A search compares their
// next four bytes, and reads the anchors themselves only to break a tie.
//
//	view    = runs | segments | length of prefix (each u16) | prefix | abbreviation of each anchor (u32) |
//	          offset of each segment and of their end (u16) | segments | (u16 size, block of anchors)...
//	segment = cursor offsets (u32) | fingerprints | selectors
type view []byte

// place is where an entry of a view is stored.
type place struct {
	pos uint32
	run uint8
}

type segment struct {
	cursors, fingerprints, selectors []byte
}

// consecutive is the selectors of a plain view.
var consecutive = func() (selectors [segmentKeys]byte) {
	for i := range selectors {
		selectors[i] = byte(i)
	}
	return selectors
}()

func fingerprint(key []byte) byte { return byte(xxh3.Hash(key)) }

func (v view) runs() int        { return u16(v, 0) }
func (v view) segments() int    { return u16(v, 2) }
func (v view) prefix() []byte   { return v[viewHeaderSize:v.abbrevsAt()] }
func (v view) abbrevsAt() int   { return viewHeaderSize + u16(v, 4) }
func (v view) offsetsAt() int   { return v.abbrevsAt() + abbrevSize*v.segments() }
func (v view) segmentsAt() int  { return v.offsetsAt() + 2*(v.segments()+1) }
func (v view) anchors() []byte  { return v[v.segmentsAt()+u16(v, v.segmentsAt()-2):] }
func abbreviate(key []byte) int { return int(index.Abbreviate(key) >> (64 - 8*abbrevSize)) }

func (v view) segmentBytes(i int) []byte {
	bounds := binary.LittleEndian.Uint32(v[v.offsetsAt()+2*i:])
	return v[v.segmentsAt():][uint16(bounds) : bounds>>16]
}

// segment sets s to segment i.
func (v view) segment(i int, s *segment) {
	data := v.segmentBytes(i)
	if v.runs() == 0 {
		s.cursors, s.fingerprints = data[:cursorSize], data[cursorSize:]
		s.selectors = consecutive[:len(s.fingerprints)]
		return
	}
	rest := data[cursorSize*v.runs():]
	s.cursors, s.fingerprints, s.selectors = data[:cursorSize*v.runs()], rest[:len(rest)/2], rest[len(rest)/2:]
}

func (s *segment) len() int { return len(s.selectors) }

func (s *segment) cursor(run uint8) uint32 {
	return binary.LittleEndian.Uint32(s.cursors[cursorSize*int(run):])
}

func (s *segment) place(i int) place {
	run, delta := s.selectors[i]>>deltaBits, s.selectors[i]&(1<<deltaBits-1)
	return place{run: run, pos: s.cursor(run) + uint32(delta)}
}

// places yields where each entry is and its fingerprint, in key order.
func (v view) places() iter.Seq2[place, byte] {
	return func(yield func(place, byte) bool) {
		var s segment
		for i := range v.segments() {
			v.segment(i, &s)
			for j, fp := range s.fingerprints {
				if !yield(s.place(j), fp) {
					return
				}
			}
		}
	}
}

// prefetch starts to load what find will read, so that its steps do not each wait for memory.
func (v view) prefetch() {
	const typicalFront = (abbrevSize+2)*maxSectionKeys/segmentKeys + 64
	cpu.PrefetchAll(v[:min(len(v), typicalFront)])
}

// find returns the segment in which key, without the layer's stem, belongs.
func (v view) find(key []byte) int {
	key, order := cutPrefix(key, v.prefix())
	switch {
	case order < 0:
		return 0
	case order > 0:
		return v.segments() - 1
	}
	abbrevs, abbrev := v[v.abbrevsAt():v.offsetsAt()], abbreviate(key)
	last := lastAbbrevAtMost(abbrevs, abbrev)
	if last == 0 || int(binary.LittleEndian.Uint32(abbrevs[abbrevSize*last:])) != abbrev {
		return last
	}
	lo := 0
	if abbrev > 0 {
		lo = lastAbbrevAtMost(abbrevs, abbrev-1)
	}
	var g group
	var e index.Entry
	for lo < last {
		mid := (lo + last + 1) / 2
		b, i := v.anchorBlock(mid)
		b.findGroup(i, &g)
		if g.compare(g.record(i-g.first, &e), key) <= 0 {
			lo = mid
		} else {
			last = mid - 1
		}
	}
	return lo
}

// lastAbbrevAtMost is lastAtMost for stored abbreviations.
func lastAbbrevAtMost(abbrevs []byte, limit int) (i int) {
	for n := len(abbrevs) / abbrevSize; n > 1; {
		half := n / 2
		_, below := bits.Sub32(uint32(limit), binary.LittleEndian.Uint32(abbrevs[abbrevSize*(i+half):]), 0)
		i += half & (int(below) - 1)
		n -= half
	}
	return i
}

// anchorBlock returns where the anchor of a segment is. Unless anchors are very long, they are all in one block.
func (v view) anchorBlock(segment int) (b block, entry int) {
	entry = segment - 1
	for rest := v.anchors(); ; rest = rest[2+len(b):] {
		b = rest[2:][:u16(rest, 0)]
		if entry < b.len() {
			return b, entry
		}
		entry -= b.len()
	}
}

// anchor returns the anchor of a segment other than the first.
func (v view) anchor(stem string, segment int) []byte {
	b, i := v.anchorBlock(segment)
	return slices.Concat([]byte(stem), v.prefix(), b.key(i))
}

// wellFormed reports whether all of v can be read, and it selects so many entries, all of which runs have.
func (v view) wellFormed(runs []*run, keys int) bool {
	if len(v) < viewHeaderSize || v.segments() == 0 || v.runs() > len(runs) || v.segmentsAt() > len(v) {
		return false
	}
	cursorsSize, keySize := cursorSize*v.runs(), 2
	if v.runs() == 0 {
		cursorsSize, keySize = cursorSize, 1
	}
	var s segment
	for i := range v.segments() {
		start, end := u16(v, v.offsetsAt()+2*i), u16(v, v.offsetsAt()+2*i+2)
		size := end - start - cursorsSize
		if v.segmentsAt()+end > len(v) || size <= 0 || size > keySize*segmentKeys || size&(keySize-1) != 0 {
			return false
		}
		if v.segment(i, &s); !s.selectsFrom(runs, v.runs() == 0) {
			return false
		}
		keys -= s.len()
	}
	anchors := 0
	for rest := v.anchors(); len(rest) > 0; {
		if len(rest) < 2 || 2+u16(rest, 0) > len(rest) {
			return false
		}
		b := block(rest[2:][:u16(rest, 0)])
		if !b.wellFormed(b.len()) {
			return false
		}
		anchors, rest = anchors+b.len(), rest[2+len(b):]
	}
	return keys == 0 && anchors == v.segments()-1
}

// selectsFrom reports whether runs have every entry that s selects.
func (s *segment) selectsFrom(runs []*run, plain bool) bool {
	// How far each run's selectors may reach.
	var reach [maxRuns]uint8
	for run := range uint8(len(s.cursors) / cursorSize) {
		reach[run] = uint8(min(runs[run].len-min(runs[run].len, s.cursor(run)), math.MaxUint8))
	}
	if plain {
		return s.len() <= int(reach[0])
	}
	for _, selector := range s.selectors {
		if selector&(1<<deltaBits-1) >= reach[selector>>deltaBits] {
			return false
		}
	}
	return true
}
