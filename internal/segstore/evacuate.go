package segstore

import (
	"math"
	"slices"
)

// evacuate copies to the end of the log all that is still needed of a finished segment. It returns whether the
// segment was intact or had lost only garbage, and the bytes of tombstones that it found. It fails if it cannot read
// what may be needed.
func (s *Store) evacuate(seg *segment, horizon uint32, done <-chan struct{}) (intact bool, tombstones int, err error) {
	if s.liveIn(seg) == 0 && (seg.tombstones == 0 || horizon > seg.number) {
		return true, 0, nil
	}
	var value []byte
	sc := s.scan(seg, segmentHeaderSize, seg.size, math.MaxInt)
	for sc.next() {
		select {
		case <-done:
			return false, 0, errInterrupted
		default:
		}
		if sc.header.live() {
			err = s.move(sc, &value)
		} else if sc.header.deletes() {
			if tombstones += sc.header.size(); sc.header.aux >= horizon {
				err = s.carryTombstone(sc)
			}
		}
		if err != nil {
			return false, 0, err
		}
	}
	recalled, known, err := s.carryLostTombstones(sc, horizon)
	if tombstones += recalled; err != nil {
		return false, 0, err
	}
	if err := s.failure(sc); err != nil {
		if s.liveIn(seg) > 0 || tombstones < seg.tombstones && horizon < seg.number {
			return false, tombstones, err
		}
		return true, tombstones, nil // only garbage went unread
	}
	if s.liveIn(seg) > 0 {
		lost, err := s.replaceLost(seg)
		if lost || err != nil {
			return false, tombstones, err
		}
	}
	return known, tombstones, nil
}

// carryLostTombstones carries forward, by their hashes, the tombstones that a scan has missed. It returns their bytes,
// and whether the rosters name all that was missed.
func (s *Store) carryLostTombstones(sc *scanner, horizon uint32) (bytes int, known bool, err error) {
	seg, gaps := sc.seg, sc.gaps
	if sc.readTo < seg.size {
		gaps = append(gaps, span{sc.readTo, seg.size})
	}
	gaps = slices.DeleteFunc(gaps, func(gap span) bool { return sc.lastKeyEnd != 0 && gap.from > sc.lastKeyEnd })
	if len(gaps) == 0 {
		return 0, true, nil
	}
	all, known := s.readRosters(seg, span{gaps[0].from, seg.size}), true
	for _, gap := range gaps {
		entries, complete := all.recall(gap)
		known = known && complete
		for _, e := range entries {
			if !e.deletes {
				continue
			}
			// A roster does not say where a tombstone was first written, so it counts as having been here.
			if bytes += e.loc.size(); seg.number >= horizon {
				if err := s.carryHash(e.hash, seg.number); err != nil {
					return 0, false, err
				}
			}
		}
	}
	return bytes, known, nil
}

// carryHash is carryTombstone for a key of which only the hash is known.
func (s *Store) carryHash(h hash, origin uint32) error {
	shard := s.table.lock(h)
	defer shard.mu.Unlock()
	if s.table.first(h) != nil {
		return nil
	}
	return s.rewrite(nil, header{kind: kindLostTombstone, keyLen: hashSize, aux: origin}, h, h.appendTo(nil), nil)
}

func (s *Store) liveIn(seg *segment) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return seg.live
}

// move copies the scanner's record if the table points at it. The value keeps its checksum, so that damage shows.
func (s *Store) move(sc *scanner, value *[]byte) error {
	h, old := sc.hash(), sc.location()
	shard := s.table.lock(h)
	defer shard.mu.Unlock()
	p := s.table.probe(h)
	found := p.next()
	for found != nil && found.location() != old {
		found = p.next()
	}
	if found == nil {
		return nil
	}
	if !sc.touch(func() { *value = append((*value)[:0], sc.header.value(sc.seg.data[sc.offset:])...) }) {
		return nil // the record stays live, for evacuate to find
	}
	return s.rewrite(found, sc.header, h, sc.key, *value)
}

// rewrite appends a record on behalf of reclaiming, and points the slot at it, if there is one.
func (s *Store) rewrite(found *slot, h header, keyHash hash, key, value []byte) error {
	loc, err := s.append(h, keyHash, key, value, found.location(), admitAlways)
	if err != nil {
		return err
	}
	if found != nil {
		found.point(loc)
	}
	s.moved.Add(uint64(s.footprint(h)))
	return nil
}

func (s *Store) carryTombstone(sc *scanner) error {
	h := sc.hash()
	if sc.header.hashed() {
		return s.carryHash(h, sc.header.aux)
	}
	shard := s.lockKey(h, sc.key)
	defer shard.mu.Unlock()
	if found, err := s.find(h, sc.key); found != nil || err != nil {
		return err // a newer record hides all that the tombstone did
	}
	return s.rewrite(nil, sc.header, h, sc.key, nil)
}

// replaceLost gives each damaged record of seg a stand-in, so that its key keeps failing rather than vanishing.
func (s *Store) replaceLost(seg *segment) (lost bool, err error) {
	for i := 0; i < len(s.table.shards) && err == nil; i++ {
		shard := &s.table.shards[i]
		shard.mu.Lock()
		slots := *shard.slots.Load()
		for j := 0; j < len(slots) && err == nil; j++ {
			if loc := slots[j].location(); loc != 0 && loc.index() == seg.index {
				h := hash{uint8(i >> s.table.splits), slots[j].tag}
				lost, err = true, s.rewrite(&slots[j], header{kind: kindLost, keyLen: hashSize}, h, h.appendTo(nil), nil)
			}
		}
		shard.mu.Unlock()
	}
	return lost, err
}
