package segstore

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

var errInterrupted = errors.New("reclaiming was interrupted")

// Reclaim returns once garbage is within 1% of the live bytes, or done is closed. Beside writers that keep making
// more, it gives up after a few passes. If a segment cannot be read, it reclaims the others and returns that failure.
func (s *Store) Reclaim(done <-chan struct{}) error {
	s.mu.Lock()
	allowance := 3 * s.space.total
	for _, seg := range s.segments {
		seg.retryRound = 0
	}
	s.mu.Unlock()
	var unread error
	for more := true; more; {
		freed, err := s.reclaimFully(done)
		if errors.Is(err, errInterrupted) {
			return nil
		}
		if isReadFailure(err) && allowance > 0 {
			unread, allowance = err, allowance-s.tune.minSegment
			continue
		}
		if err != nil {
			return err
		}
		allowance -= freed
		more = freed > 0 && allowance > 0
	}
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	if s.closed.Load() {
		return device.ErrClosed
	}
	if s.checkpointDue(closing) {
		return cmp.Or(s.checkpoint(), unread)
	}
	return unread
}

func (s *Store) reclaimFully(done <-chan struct{}) (freed int64, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	s.survey()
	s.mu.Lock()
	tolerated := s.space.live / 100
	s.mu.Unlock()
	return s.reclaimBatch(tolerated, done)
}

// plan is a set of segments that go together.
type plan struct {
	victims []*segment
	// horizon is the number of the oldest other segment with a dead record. Older tombstones have nothing to hide.
	horizon uint32
}

// choose plans a batch if there is more garbage than is tolerated. It needs mu.
func (s *Store) choose(tolerated int64) (p plan) {
	if s.space.garbage() <= tolerated {
		return p
	}
	var candidates []*segment
	var garbage, tombstones int64
	oldestFirst := false
	for _, seg := range s.segments {
		if seg.garbage() > 0 {
			candidates = append(candidates, seg)
		}
		if seg.garbage() > 0 && !s.isPutOff(seg) {
			garbage += int64(seg.garbage())
			tombstones += int64(seg.tombstones)
			oldestFirst = oldestFirst || seg.damaged
		}
	}
	if garbage <= tolerated {
		return p
	}
	// Tombstones can go only after all older dead records, so when they pile up, age decides.
	if !oldestFirst && tombstones*4 < garbage {
		slices.SortStableFunc(candidates, func(a, b *segment) int {
			return cmp.Compare(int64(b.dead())*int64(a.size), int64(a.dead())*int64(b.size))
		})
	}
	// Each batch costs several syncs, so it goes some way below the limit.
	goal, moving := tolerated-min(tolerated/4, s.tune.slack/2), int64(0)
	stuck := false // a segment has to stay, so later tombstones would only be copied
	for _, seg := range candidates {
		cost := int64(seg.size - seg.dead())
		if garbage <= goal || len(p.victims) > 0 && moving+cost > int64(s.space.segmentSize) {
			break
		}
		noRoom := seg.live > 0 && moving+cost+ballastSize > s.space.free
		if noRoom || s.isPutOff(seg) || stuck && seg.dead() == 0 {
			stuck = true
			continue
		}
		p.victims = append(p.victims, seg)
		garbage, moving = garbage-int64(seg.garbage()), moving+cost
	}
	p.horizon = math.MaxUint32
	for _, seg := range candidates {
		if seg.dead() > 0 && !slices.Contains(p.victims, seg) {
			p.horizon = min(p.horizon, seg.number)
		}
	}
	return p
}

// reclaimBatch removes the worst segments, and returns the garbage that went for good. It needs upkeep.
func (s *Store) reclaimBatch(tolerated int64, done <-chan struct{}) (freed int64, err error) {
	if s.closed.Load() {
		return 0, device.ErrClosed
	}
	p, err := s.prepare(tolerated)
	if len(p.victims) == 0 || err != nil {
		return 0, err
	}
	var damaged []*segment
	movedBefore := s.moved.Load()
	for _, seg := range p.victims {
		intact, tombstones, err := s.evacuate(seg, p.horizon, done)
		if isReadFailure(err) {
			s.putOff(seg, tombstones < seg.tombstones)
		}
		if err != nil {
			return 0, err
		}
		if intact {
			continue
		}
		if tombstones < seg.tombstones && p.horizon < seg.number {
			return s.postpone(seg, tolerated, done)
		}
		damaged = append(damaged, seg)
	}
	if err := s.Flush(); err != nil {
		return 0, err
	}
	if err := s.writeManifest(p.victims); err != nil {
		return 0, err
	}
	s.table.awaitWriters()
	slices.SortFunc(p.victims, func(a, b *segment) int { return cmp.Compare(a.number, b.number) })
	for _, seg := range p.victims {
		s.mu.Lock()
		s.dropSegment(seg)
		s.mu.Unlock()
		seg.retire()
		err = cmp.Or(err, s.dir.discard(segmentName(seg.number), slices.Contains(damaged, seg)))
		freed += int64(seg.size - segmentHeaderSize - endSize)
	}
	s.survey()
	return freed - int64(s.moved.Load()-movedBefore), cmp.Or(err, s.dir.files.Sync())
}

// maxRetryShift bounds the wait of a segment that cannot be read, to about two minutes of an idle store.
const maxRetryShift = 9

// putOff leaves alone a segment that could not be read, for twice as long each time, so that the others get their turn.
func (s *Store) putOff(seg *segment, hidesTombstones bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seg.readFailures++
	seg.retryRound = s.rounds + 1<<min(seg.readFailures, maxRetryShift)
	seg.damaged = seg.damaged || hidesTombstones
}

// isPutOff needs mu.
func (s *Store) isPutOff(seg *segment) bool { return s.rounds < seg.retryRound }

// postpone holds back a segment whose tombstones are damaged and so cannot be carried forward.
func (s *Store) postpone(seg *segment, tolerated int64, done <-chan struct{}) (freed int64, err error) {
	s.mu.Lock()
	known := seg.damaged
	seg.damaged = true
	s.mu.Unlock()
	if known {
		s.putOff(seg, true) // an older segment has to stay
	} else if err := s.checkpoint(); err != nil { // a replay could not get past the damage
		return 0, err
	}
	return s.reclaimBatch(tolerated, done)
}

// prepare returns a plan whose victims are finished and in their files.
func (s *Store) prepare(tolerated int64) (plan, error) {
	for {
		s.mu.Lock()
		p, err := plan{}, s.broken
		if err == nil {
			p = s.choose(tolerated)
		}
		if len(p.victims) > 0 && slices.Contains(p.victims, s.active()) {
			err = s.roll()
		}
		buffered := slices.ContainsFunc(p.victims, func(seg *segment) bool { return seg.written.Load() < int64(seg.size) })
		s.mu.Unlock()
		switch {
		case errors.Is(err, errRingFull):
			if err := s.relieve(); err != nil {
				return p, err
			}
		case err == nil && buffered:
			return p, s.drain(false)
		default:
			return p, err
		}
	}
}

// evacuate copies to the end of the log all that is still needed of a finished segment. It returns whether the
// segment was intact, and the bytes of tombstones that it found. It fails if it cannot read what may be needed.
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
		} else if sc.header.kind == kindTombstone {
			if tombstones += sc.header.size(); sc.header.aux >= horizon {
				err = s.carryTombstone(sc)
			}
		}
		if err != nil {
			return false, 0, err
		}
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
	return len(sc.gaps) == 0 && sc.readTo == seg.size, tombstones, nil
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
	return s.rewrite(found, sc.header, sc.key, *value)
}

// rewrite appends a record on behalf of reclaiming, and points the slot at it, if there is one.
func (s *Store) rewrite(found *slot, h header, key, value []byte) error {
	loc, err := s.append(h, key, value, found.location(), admitAlways)
	if err != nil {
		return err
	}
	if found != nil {
		found.point(loc)
	}
	s.moved.Add(uint64(h.size()))
	return nil
}

func (s *Store) carryTombstone(sc *scanner) error {
	h := sc.hash()
	shard := s.table.lock(h)
	defer shard.mu.Unlock()
	if found, err := s.find(h, sc.key); found != nil || err != nil {
		return err // a newer record hides all that the tombstone did
	}
	return s.rewrite(nil, sc.header, sc.key, nil)
}

// replaceLost gives each damaged record of seg a stand-in, so that its key keeps failing rather than vanishing.
func (s *Store) replaceLost(seg *segment) (lost bool, err error) {
	for i := 0; i < shardCount && err == nil; i++ {
		shard := &s.table.shards[i]
		shard.mu.Lock()
		slots := *shard.slots.Load()
		for j := 0; j < len(slots) && err == nil; j++ {
			if loc := slots[j].location(); loc != 0 && loc.index() == seg.index {
				lost = true
				err = s.rewrite(&slots[j], header{kind: kindLost, keyLen: hashSize}, hash{uint8(i), slots[j].tag}.encode(), nil)
			}
		}
		shard.mu.Unlock()
	}
	return lost, err
}
