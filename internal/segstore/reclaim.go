package segstore

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

var errInterrupted = errors.New("reclaiming was interrupted")

// Reclaim returns once garbage is within 1% of the live bytes and no segment is of format 1, or done is closed. Beside
// writers that keep making more, it gives up after a few passes.
// If a segment cannot be read, it reclaims the others and returns that failure.
func (s *Store) Reclaim(done <-chan struct{}) error {
	if err := s.loadShards(); err != nil { // which finds any damage to the checkpoint
		return err
	}
	s.mu.Lock()
	allowance := 3 * s.space.total
	for _, seg := range s.segments {
		seg.retryRound = 0
	}
	s.mu.Unlock()
	unread := s.rewriteOutdated(done)
	if errors.Is(unread, errInterrupted) {
		return nil
	}
	if unread != nil && !isReadFailure(unread) {
		return unread
	}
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
	return s.planFor(p.victims)
}

// planFor needs mu.
func (s *Store) planFor(victims []*segment) plan {
	for _, seg := range s.segments {
		if seg.dead() > 0 && !slices.Contains(victims, seg) {
			return plan{victims, seg.number}
		}
	}
	return plan{victims, math.MaxUint32}
}

// reclaimBatch removes the worst segments, and returns the garbage that went for good. It needs upkeep.
func (s *Store) reclaimBatch(tolerated int64, done <-chan struct{}) (freed int64, err error) {
	return s.reclaim(func() plan { return s.choose(tolerated) }, done)
}

// reclaim is reclaimBatch for the segments that choose picks under mu.
func (s *Store) reclaim(choose func() plan, done <-chan struct{}) (freed int64, err error) {
	if s.closed.Load() {
		return 0, device.ErrClosed
	}
	p, err := s.prepare(choose)
	if len(p.victims) == 0 || err != nil {
		return 0, err
	}
	if err := s.loadShards(); err != nil {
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
			return s.postpone(seg, choose, done)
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
		freed += int64(seg.size - seg.framing - segmentHeaderSize - endSize)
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
func (s *Store) postpone(seg *segment, choose func() plan, done <-chan struct{}) (freed int64, err error) {
	s.mu.Lock()
	known := seg.damaged
	seg.damaged = true
	s.mu.Unlock()
	if known {
		s.putOff(seg, true) // an older segment has to stay
	} else if err := s.checkpoint(); err != nil { // a replay could not get past the damage
		return 0, err
	}
	return s.reclaim(choose, done)
}

// prepare returns a plan whose victims are finished and in their files.
func (s *Store) prepare(choose func() plan) (plan, error) {
	for {
		s.mu.Lock()
		p, err := plan{}, s.broken
		if err == nil {
			p = choose()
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
