package segstore

import "errors"

const pageSize = 4096

// span is a range of offsets in a segment.
type span struct{ from, to int }

// scanner reads a segment's records in order, and finds its way past damage.
type scanner struct {
	seg        *segment
	seed       uint64
	sector     int
	end        int // of the bytes to read
	verifyFrom int // values from here on are verified, since a crash may have torn them

	// After next has returned true:
	offset int
	header header
	key    []byte // a copy, valid until the next call

	loadedTo   int    // the bytes before it are cached
	readTo     int    // the end of the last record
	gaps       []span // what was skipped before it
	faults     []int  // an offset in each page that could not be read
	lastKeyEnd int    // where the filler after the segment's last key starts, or 0 if none was met
	// torn is set once a crash is seen to have lost something. Later rosters may name that, so they are skipped, and
	// with them the end record.
	torn   bool
	keyBuf [MaxKey]byte
}

func (s *Store) scan(seg *segment, from, end, verifyFrom int) *scanner {
	return &scanner{
		seg: seg, seed: s.seed, sector: s.tune.sector, readTo: from, loadedTo: from,
		end: min(end, len(seg.data)), verifyFrom: verifyFrom,
	}
}

// next finds the next intact record. There is none after an end record.
func (sc *scanner) next() bool {
	found := false
	for at := sc.readTo; !found && at < sc.end && sc.header.kind != kindEnd; {
		sc.loadTo(at + len(headBuffer{}))
		if !sc.touch(func() { found = sc.seek(&at) }) {
			at = at&^(pageSize-1) + pageSize
		}
	}
	if !found {
		return false
	}
	if sc.offset > sc.readTo {
		sc.gaps = append(sc.gaps, span{sc.readTo, sc.offset})
	}
	sc.torn = sc.isPastTear(sc.offset)
	if sc.header.kind == kindFiller && sc.header.aux == fillerOverHole && sc.offset >= sc.verifyFrom {
		sc.torn = true
	} else if sc.header.kind == kindFiller && sc.header.aux == fillerAfterLastKey {
		sc.lastKeyEnd = sc.offset
	}
	sc.readTo = sc.offset + footprint(sc.header.payload(), sc.header.apart(), sc.sector)
	sc.loadTo(sc.readTo) // reclaiming copies the value under a shard's lock
	return true
}

func (sc *scanner) isPastTear(offset int) bool {
	return sc.torn || offset > max(sc.readTo, sc.verifyFrom)
}

// touch runs read, and notes where the mapping faults under it, if it does.
func (sc *scanner) touch(read func()) bool {
	at, ok := guardAt(sc.seg.data, read)
	if !ok && (len(sc.faults) == 0 || at/pageSize != sc.faults[len(sc.faults)-1]/pageSize) {
		sc.faults = append(sc.faults, at)
	}
	return ok
}

// failure returns an error if the scan skipped bytes that may yet be read: any that have not been given up.
func (s *Store) failure(sc *scanner) (first error) {
	for _, at := range sc.faults {
		failure, unread := errors.AsType[*readFailure](s.explainFault(sc.seg, span{at, at + 1}))
		if unread && !failure.givenUp && first == nil {
			first = failure
		}
	}
	return first
}

func (sc *scanner) seek(at *int) bool {
	for ; *at < sc.end; *at += alignment {
		record := sc.seg.data[*at:sc.end]
		h, ok := decodeHeader(record, sc.seed, positionOf(sc.seg.number, *at))
		if ok && (*at < sc.verifyFrom || sc.survived(h, record, *at)) {
			sc.key = sc.keyBuf[:copy(sc.keyBuf[:], h.key(record))]
			sc.offset, sc.header = *at, h
			return true
		}
	}
	return false
}

// survived reports whether a record that may not have been synced is to be believed.
func (sc *scanner) survived(h header, record []byte, offset int) bool {
	if (h.kind == kindRoster || h.kind == kindEnd) && sc.isPastTear(offset) {
		return false
	}
	return !h.hasValue() && h.kind != kindRoster || valueSum(h.value(record)) == h.aux
}

// roster returns the scanner's record, if that is an intact roster.
func (sc *scanner) roster() (r roster, ok bool) {
	if sc.header.kind == kindRoster {
		sc.touch(func() { r, ok = sc.header.roster(sc.seg.data[sc.offset:]) })
	}
	return r, ok
}

func (sc *scanner) location() location { return locate(sc.seg.index, sc.offset, sc.header) }

func (sc *scanner) hash() hash {
	if sc.header.hashed() {
		return decodeHash(sc.key)
	}
	return hashKey(sc.key, sc.seed)
}
