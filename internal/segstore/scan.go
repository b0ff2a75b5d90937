package segstore

const pageSize = 4096

// span is a range of offsets in a segment.
type span struct{ from, to int }

// scanner reads a segment's records in order, and finds its way past damage.
type scanner struct {
	seg        *segment
	seed       uint64
	end        int // of the bytes to read
	verifyFrom int // values from here on are verified, since a crash may have torn them

	// After next has returned true:
	offset int
	header header
	key    []byte // a copy, valid until the next call

	readTo  int    // the end of the last record
	gaps    []span // what was skipped before it
	faultAt int    // the lowest offset that could not be read, or -1
	keyBuf  [MaxKey]byte
}

func (s *Store) scan(seg *segment, from, end, verifyFrom int) *scanner {
	return &scanner{seg: seg, seed: s.seed, readTo: from, end: min(end, len(seg.data)), verifyFrom: verifyFrom, faultAt: -1}
}

// next finds the next intact record. There is none after an end record.
func (sc *scanner) next() bool {
	found := false
	for at := sc.readTo; !found && at < sc.end && sc.header.kind != kindEnd; {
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
	sc.readTo = sc.offset + sc.header.size()
	return true
}

// touch runs read, and notes where the mapping faults under it, if it does.
func (sc *scanner) touch(read func()) bool {
	at, ok := guardAt(sc.seg.data, read)
	if !ok && (sc.faultAt < 0 || at < sc.faultAt) {
		sc.faultAt = at
	}
	return ok
}

// failure returns an error if the scan skipped bytes that may yet be read, unless the user has given those up.
func (s *Store) failure(sc *scanner) error {
	if sc.faultAt < 0 || s.opts.Salvage {
		return nil
	}
	if err := s.explainFault(sc.seg, span{sc.faultAt, sc.faultAt + 1}); isReadFailure(err) {
		return err
	}
	return nil
}

func (sc *scanner) seek(at *int) bool {
	for ; *at < sc.end; *at += alignment {
		record := sc.seg.data[*at:sc.end]
		h, ok := decodeHeader(record, sc.seed, positionOf(sc.seg.number, *at))
		if ok && (h.kind != kindValue || *at < sc.verifyFrom || valueSum(h.value(record)) == h.aux) {
			sc.key = sc.keyBuf[:copy(sc.keyBuf[:], h.key(record))]
			sc.offset, sc.header = *at, h
			return true
		}
	}
	return false
}

func (sc *scanner) location() location { return locate(sc.seg.index, sc.offset, sc.header.payload()) }

func (sc *scanner) hash() hash {
	if sc.header.kind == kindLost {
		return decodeHash(sc.key)
	}
	return hashKey(sc.key, sc.seed)
}
