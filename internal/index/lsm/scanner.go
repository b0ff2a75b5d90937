package lsm

import (
	"bytes"

	"github.com/kvrangedb/kvr/internal/index"
)

// scanner is the Cursor over a version. It can be opened again and again, and then allocates nothing.
type scanner struct {
	version *Version
	bounds  index.Range
	tally   *index.Tally

	dir       index.Direction
	partition int
	cursors   []*layerCursor
	merger    index.Merger
	// The one cursor in the merger, if there is just one and the partition has no notes. Otherwise steps go through
	// merged, which is the merger or a guard over it.
	only   *layerCursor
	merged index.Cursor
	err    error
}

// Scan implements index.Reader.
func (v *Version) Scan(bounds index.Range, tally *index.Tally, spare index.Scanner) index.Scanner {
	s, ok := spare.(*scanner)
	if !ok {
		s = new(scanner)
	}
	s.open(v, bounds, tally)
	return s
}

func (s *scanner) open(v *Version, bounds index.Range, tally *index.Tally) {
	s.version, s.bounds, s.tally, s.err = v, bounds, tally, nil
}

// Close lets go of the version and its blocks.
func (s *scanner) Close() {
	for _, c := range s.cursors {
		if c.layer != nil {
			c.close()
		}
	}
	s.merger.Reset()
	s.merged = nil
	s.open(nil, index.Range{}, nil)
}

// Seek implements Cursor.
func (s *scanner) Seek(key []byte, dir index.Direction) *index.Entry {
	s.dir, s.err = dir, nil
	if key == nil && dir == index.Backward {
		s.partition = len(s.version.partitions) - 1
	} else {
		s.partition = s.version.lowers.find(key)
	}
	if e := s.enter(key); e != nil {
		return e
	}
	return s.nextPartition()
}

// Step implements Cursor.
func (s *scanner) Step() *index.Entry {
	var e *index.Entry
	if s.only != nil {
		e = s.only.Step()
	} else {
		e = s.merged.Step()
	}
	if e == nil {
		return s.nextPartition()
	}
	if e.Flags&index.Deleted != 0 && s.tally != nil {
		s.version.index.warm(s.version.partitions[s.partition], 1)
	}
	return e
}

// Err implements Cursor.
func (s *scanner) Err() error { return s.err }

// enter seeks in the current partition, leaving out the layers that have nothing between key and the bound ahead.
func (s *scanner) enter(key []byte) *index.Entry {
	p, x := s.version.partitions[s.partition], s.version.index
	if len(p.layers) > 1 && s.tally != nil {
		x.warm(p, seekHeat*(len(p.layers)-1))
	}
	ahead := s.bounds
	if key != nil && s.dir == index.Forward {
		ahead.Start = key
	} else if key != nil {
		ahead.End = key
	}
	bounded := ahead.Start != nil && ahead.End != nil
	s.merger.Reset()
	s.only, s.merged, s.err = nil, &s.merger, p.lost
	bottomSought := false
	for i, l := range p.layers {
		if i == len(s.cursors) {
			s.cursors = append(s.cursors, new(layerCursor))
		}
		if bounded && !s.mayHaveKeys(p, l, ahead) {
			continue
		}
		if len(p.tombstones) > 0 && hidesAll(p.tombstones, p.level(i), ahead.Intersect(s.version.keys(s.partition))) {
			continue
		}
		s.only = s.cursors[i]
		s.only.open(x, l, s.tally)
		bottomSought = l == p.bottom()
		if len(p.tombstones) > 0 {
			s.merger.Add(&jumper{layerCursor: s.only, tombstones: p.tombstones, level: p.level(i)})
		} else {
			s.merger.Add(s.only)
		}
	}
	if s.merger.Len() > 1 || !p.empty() {
		s.only = nil
	}
	if len(p.gaps) > 0 {
		s.merged = &gapGuard{cursor: &s.merger, gaps: p.gaps, bounds: s.bounds}
	}
	if s.tally == nil {
		return s.seekLayers(key)
	}
	before := s.tally.CacheMisses
	e := s.seekLayers(key)
	x.noteSeek(p, s.tally.CacheMisses-before)
	if bounded && bottomSought && p.empty() && x.Filter != nil {
		s.noteIfEmpty(s.cursors[len(p.layers)-1], ahead)
	}
	return e
}

// mayHaveKeys asks the filters of l. Those of a bottom layer, which seldom say no, are not read until they would have.
func (s *scanner) mayHaveKeys(p *partition, l *layer, r index.Range) bool {
	if l != p.bottom() {
		return s.version.index.mayContainRange(l, r, s.tally)
	}
	maybe := l.mayContainRange(r, s.tally)
	if !maybe {
		l.empty.noteRejected()
	}
	return maybe
}

// noteIfEmpty looks whether c, which is over a bottom layer, has sought a key of r in vain. The layer's filters are then
// worth having in memory, and if they pass r, perhaps worth making again.
func (s *scanner) noteIfEmpty(c *layerCursor, r index.Range) {
	x := s.version.index
	if c.err == nil && (c.landed == nil || !r.Contains(c.landed)) && x.mayContainRange(c.layer, r, nil) {
		x.notePassed(c.layer, r)
	}
}

func (s *scanner) seekLayers(key []byte) *index.Entry {
	if s.only != nil {
		return s.only.Seek(key, s.dir)
	}
	return s.merged.Seek(key, s.dir)
}

func (s *scanner) nextPartition() *index.Entry {
	for {
		switch {
		case s.err != nil:
		case s.only != nil:
			s.err = s.only.err
		default:
			s.err = s.merged.Err()
		}
		if s.err != nil || !s.moreAhead() {
			return nil
		}
		s.partition += int(s.dir)
		if e := s.enter(nil); e != nil {
			return e
		}
	}
}

// moreAhead reports whether another partition lies ahead, within the bounds.
func (s *scanner) moreAhead() bool {
	if s.dir == index.Backward {
		return bytes.Compare(s.version.partitions[s.partition].lower, s.bounds.Start) > 0
	}
	upper := s.version.upper(s.partition)
	return upper != nil && (s.bounds.End == nil || bytes.Compare(upper, s.bounds.End) < 0)
}
