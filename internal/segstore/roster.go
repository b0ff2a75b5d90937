package segstore

import (
	"encoding/binary"
	"math"
	"slices"
)

// A damaged sector takes with it the keys of the records that start there. Rosters name those keys a second time: each
// lists, by hash and location, all records of keys that start in a range of its segment, and lies in a later sector than
// their headers and keys. The ranges follow one another, and the receipt holds the roster of the records that are too new
// for one in the log. So whichever sector is lost, a replay knows what it held.

// entry is what a roster says of a record.
type entry struct {
	hash    hash
	loc     location // without the segment's index
	deletes bool
}

// header returns one that is counted as the record's would be.
func (e entry) header() header {
	h := header{kind: kindValue, valueLen: e.loc.payload()}
	if e.deletes {
		h.kind = kindTombstone
	} else if e.loc.apart() {
		h.kind = kindApart
	}
	return h
}

type roster struct {
	span
	entries []entry // by offset
}

// The kinds of item in an encoded roster.
const (
	itemLive = iota
	itemApart
	itemTombstone
	itemSkip // over bytes in which no record of a key starts

	itemKindBits = 2
)

// maxRosterEntries keeps a roster far below the largest value.
const maxRosterEntries = 1024

func (r roster) encode() []byte {
	b := make([]byte, 0, 8+(hashSize+3)*len(r.entries))
	b = le.AppendUint32(le.AppendUint32(b, uint32(r.from)), uint32(r.to))
	at := r.from
	for _, e := range r.entries {
		if skip := e.loc.offset() - at; skip > 0 {
			b = binary.AppendUvarint(b, uint64(skip/alignment<<itemKindBits|itemSkip))
		}
		item := itemLive
		if e.deletes {
			item = itemTombstone
		} else if e.loc.apart() {
			item = itemApart
		}
		b = e.hash.appendTo(binary.AppendUvarint(b, uint64(e.loc.payload()<<itemKindBits|item)))
		at = e.loc.offset() + e.loc.size()
	}
	return b
}

func decodeRoster(b []byte) (r roster, ok bool) {
	if len(b) < 8 {
		return roster{}, false
	}
	r.span = span{int(le.Uint32(b)), int(le.Uint32(b[4:]))}
	if r.from < segmentHeaderSize || r.from > r.to || r.to >= maxSegmentSize || (r.from|r.to)%alignment != 0 {
		return roster{}, false
	}
	for at, rest := r.from, b[8:]; len(rest) > 0; {
		word, n := binary.Uvarint(rest)
		if n <= 0 || word>>itemKindBits >= maxSegmentSize {
			return roster{}, false
		}
		item, length := int(word&(1<<itemKindBits-1)), int(word>>itemKindBits)
		if rest = rest[n:]; item == itemSkip {
			at += length * alignment
			continue
		}
		if at >= r.to || length > MaxKey+MaxValue || len(rest) < hashSize || decodeHash(rest).tag == 0 {
			return roster{}, false
		}
		loc := locate(0, at, header{valueLen: length})
		if item == itemApart {
			loc |= apartBit
		}
		r.entries = append(r.entries, entry{decodeHash(rest), loc, item == itemTombstone})
		at, rest = at+loc.size(), rest[hashSize:]
	}
	return r, true
}

// roster returns what the record of a roster holds, if that is intact.
func (h header) roster(record []byte) (r roster, ok bool) {
	if valueSum(h.value(record)) != h.aux {
		return roster{}, false
	}
	return decodeRoster(h.value(record))
}

func (r *roster) add(key hash, offset int, h header) {
	r.entries = append(r.entries, entry{key, locate(0, offset, h), !h.live()})
}

// search counts the entries before an offset.
func (r roster) search(offset int) int {
	n, _ := slices.BinarySearchFunc(r.entries, offset, func(e entry, offset int) int { return e.loc.offset() - offset })
	return n
}

// upTo returns the roster of the records that start before an offset.
func (r roster) upTo(offset int) roster {
	return roster{span{r.from, offset}, r.entries[:r.search(offset)]}
}

// dropUpTo leaves the records that start at an offset or later.
func (r *roster) dropUpTo(offset int) {
	r.entries, r.from = slices.Delete(r.entries, 0, r.search(offset)), max(r.from, offset)
}

// appendRoster adds to b the record of r, as it is at a position.
func (s *Store) appendRoster(b []byte, r roster, at position) []byte {
	body := r.encode()
	h := header{kind: kindRoster, valueLen: len(body), aux: valueSum(body)}
	b = append(append(b, h.encode(new(headBuffer), nil, s.seed, at)...), body...)
	return append(b, zeros[:h.size()-HeaderSize-len(body)]...)
}

// writeRoster puts a roster in the log, if enough records wait for one. It needs mu.
func (s *Store) writeRoster(seg *segment) error {
	if len(s.unlisted.entries) < s.tune.rosterEntries {
		return nil
	}
	// A record that starts before this has its header and key in an earlier sector.
	limit := (seg.size&^(s.tune.sector-1) - len(headBuffer{})) &^ (alignment - 1)
	if s.unlisted.entries[s.tune.rosterEntries-1].loc.offset() >= limit {
		return nil
	}
	b := s.appendRoster(nil, s.unlisted.upTo(limit), seg.end())
	if !s.ringReaches(seg.base + int64(seg.size+len(b))) {
		return errRingFull
	}
	s.frame(seg, b)
	s.unlisted.dropUpTo(limit)
	return nil
}

// rosters is what is known of a segment's records, by the start of their ranges.
type rosters []roster

// readRosters returns the intact ones among those that a segment holds in a range, and any that it has elsewhere.
func (s *Store) readRosters(seg *segment, in span) (found rosters) {
	for sc := s.scan(seg, in.from, in.to, math.MaxInt); sc.next(); {
		if r, ok := sc.roster(); ok {
			found = append(found, r)
		}
	}
	if seg.lastRoster != nil {
		found = append(found, *seg.lastRoster)
	}
	return found
}

// recall returns the records that start in a gap, and whether those are known to be all.
func (all rosters) recall(gap span) (entries []entry, complete bool) {
	at, complete := gap.from, true
	for _, r := range all {
		if from, to := max(at, r.from), min(gap.to, r.to); from < to {
			entries = append(entries, r.entries[r.search(from):r.search(to)]...)
			at, complete = to, complete && from == at
		}
	}
	return entries, complete && at == gap.to
}
