package segstore

import "slices"

// Framing is the bytes of a segment that belong to no key and are no garbage, since moving the records would only make
// them again: rosters, and the padding that keeps things in sectors of their own.

// sectorSize is the unit in which a disk loses data. A smaller sector lies within one of these.
const sectorSize = 4096

var zeros [sectorSize + HeaderSize]byte

func roundUp(n, unit int) int { return (n + unit - 1) &^ (unit - 1) }

// footprint is what a record takes of its segment.
func footprint(payload int, apart bool, sector int) int {
	if apart {
		return roundUp(recordSize(payload), sector)
	}
	return recordSize(payload)
}

func (s *Store) footprint(h header) int { return footprint(h.payload(), h.apart(), s.tune.sector) }

// filler returns a record of so many bytes that says nothing.
func (s *Store) filler(at position, size int, purpose uint32) []byte {
	h := header{kind: kindFiller, valueLen: size - HeaderSize, aux: purpose}
	b := make([]byte, size)
	copy(b, h.encode(new(headBuffer), nil, s.seed, at))
	return b
}

// padding returns a filler that reaches to the start of a sector.
func (s *Store) padding(at position, purpose uint32) []byte {
	return s.filler(at, roundUp(at.offset()+HeaderSize, s.tune.sector)-at.offset(), purpose)
}

// ending returns the bytes that finish a segment. Its last rosters are in sectors of their own. The filler before them
// says that no key follows, so that nothing is unknown if those sectors are lost.
func (s *Store) ending(seg *segment, unlisted roster) (b []byte) {
	next := func() position { return seg.end() + position(len(b)) }
	if !s.isOutdated(seg) {
		b = s.padding(next(), fillerAfterLastKey)
		end, padded := next().offset(), len(b)
		for from, rest := unlisted.from, unlisted.entries; from < end; {
			r := roster{span{from, end}, rest}
			if len(rest) > maxRosterEntries {
				r = r.upTo(rest[maxRosterEntries].loc.offset())
			}
			b = s.appendRoster(b, r, next())
			from, rest = r.to, rest[len(r.entries):]
		}
		if next().offset() >= maxFileSize-endSize { // a crash took the rosters of millions of tiny records
			b = slices.Clip(b[:padded])
		}
	}
	return append(b, header{kind: kindEnd}.encode(new(headBuffer), nil, s.seed, next())...)
}

// frame appends framing to the active segment, for which the ring has room. It needs mu.
func (s *Store) frame(seg *segment, b []byte) {
	s.fill(seg.base+int64(seg.size), b)
	s.noteSpan(seg.size, len(b))
	seg.size += len(b)
	s.space.total += int64(len(b))
	s.countFraming(seg, len(b))
}

// finish counts a segment's ending. It needs mu.
func (s *Store) finish(seg *segment, ending []byte) {
	seg.size, seg.finished = seg.size+len(ending), true
	s.space.total += int64(len(ending))
	s.countFraming(seg, len(ending)-endSize)
}

func (s *Store) countFraming(seg *segment, bytes int) {
	seg.framing += bytes
	s.space.framing += int64(bytes)
}
