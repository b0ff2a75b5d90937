package lsm

import "bytes"

// Scanner is the Cursor over a version. It can be opened again and again, and then allocates nothing.
type Scanner struct {
	version *Version
	bounds  Range
	tally   *Tally

	dir       Direction
	partition int
	cursors   []*layerCursor
	merger    Merger
	// The one cursor in the merger, if there is just one.
	only *layerCursor
	err  error
}

// Open points the scanner at v. The bounds let it skip layers and partitions: it may still return keys beyond them,
// and then may miss some. With a nil tally it leaves the cache as it is.
func (s *Scanner) Open(v *Version, bounds Range, tally *Tally) {
	s.version, s.bounds, s.tally, s.err = v, bounds, tally, nil
}

// Close lets go of the version and its blocks.
func (s *Scanner) Close() {
	for _, c := range s.cursors {
		if c.layer != nil {
			c.reset(nil, nil, nil)
			c.layer, c.current, c.entry = nil, segment{}, Entry{}
		}
	}
	s.merger.Reset()
	s.Open(nil, Range{}, nil)
}

// Seek implements Cursor.
func (s *Scanner) Seek(key []byte, dir Direction) *Entry {
	s.dir, s.err = dir, nil
	if key == nil && dir == Backward {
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
func (s *Scanner) Step() *Entry {
	var e *Entry
	if s.only != nil {
		e = s.only.Step()
	} else {
		e = s.merger.Step()
	}
	if e == nil {
		return s.nextPartition()
	}
	if e.Flags&Deleted != 0 && s.tally != nil {
		s.version.index.warm(s.version.partitions[s.partition], 1)
	}
	return e
}

// Err implements Cursor.
func (s *Scanner) Err() error { return s.err }

// enter seeks in the current partition, leaving out the layers that have nothing between key and the bound ahead.
func (s *Scanner) enter(key []byte) *Entry {
	p, x := s.version.partitions[s.partition], s.version.index
	if len(p.layers) > 1 && s.tally != nil {
		x.warm(p, seekHeat*(len(p.layers)-1))
	}
	ahead := s.bounds
	if key != nil && s.dir == Forward {
		ahead.Start = key
	} else if key != nil {
		ahead.End = key
	}
	s.merger.Reset()
	s.only, s.err = nil, p.lost
	for i, l := range p.layers {
		if i == len(s.cursors) {
			s.cursors = append(s.cursors, new(layerCursor))
		}
		if ahead.Start != nil && ahead.End != nil && !l.mayContainRange(ahead.Start, ahead.End, s.tally) {
			continue
		}
		s.only = s.cursors[i]
		s.only.open(x, l, s.tally)
		s.merger.Add(s.only)
	}
	if s.tally == nil {
		return s.seekLayers(key)
	}
	before := s.tally.CacheMisses
	e := s.seekLayers(key)
	x.noteSeek(p, s.tally.CacheMisses-before)
	return e
}

func (s *Scanner) seekLayers(key []byte) *Entry {
	if len(s.merger.cursors) == 1 {
		return s.only.Seek(key, s.dir)
	}
	s.only = nil
	return s.merger.Seek(key, s.dir)
}

func (s *Scanner) nextPartition() *Entry {
	for {
		switch {
		case s.err != nil:
		case s.only != nil:
			s.err = s.only.err
		default:
			s.err = s.merger.err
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
func (s *Scanner) moreAhead() bool {
	if s.dir == Backward {
		return bytes.Compare(s.version.partitions[s.partition].lower, s.bounds.Start) > 0
	}
	upper := s.version.upper(s.partition)
	return upper != nil && (s.bounds.End == nil || bytes.Compare(upper, s.bounds.End) < 0)
}
