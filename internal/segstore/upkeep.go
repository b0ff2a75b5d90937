package segstore

import "time"

// activity is what the store's user is doing, which decides how much tidying is worth its cost.
type activity uint8

const (
	busy activity = iota
	idle
	closing
)

const idleTicks = 4 // without a write, after which the store is idle

func (s *Store) startWorkers() {
	s.workers.Go(func() {
		for s.await(s.windowFull) {
			_ = s.drain(false) // the bytes stay in the ring, and whoever needs them out gets the error
			nudge(s.upkeepDue)
		}
	})
	s.workers.Go(func() {
		for s.await(s.windowWritten) {
			s.writeBack()
		}
	})
	if s.tune.tick > 0 {
		s.workers.Go(s.keepUp)
	}
}

func (s *Store) await(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	case <-s.stop:
		return false
	}
}

// writeBack sends whole windows on their way to the disk, so that a Flush finds little left to wait for.
func (s *Store) writeBack() {
	s.mu.Lock()
	segments := s.unsynced
	s.mu.Unlock()
	for _, seg := range segments {
		if f, n := seg.openFile(), seg.written.Load()&^int64(s.tune.window-1); f != nil && n > 0 {
			f.StartWriteback(n)
		}
	}
}

// keepUp reclaims space and writes checkpoints.
func (s *Store) keepUp() {
	ticker := time.NewTicker(s.tune.tick)
	defer ticker.Stop()
	var lastEnd position
	quiet, due := 0, s.upkeepDue
	for {
		select {
		case <-s.stop:
			return
		case <-due:
		case <-ticker.C:
			quiet++
		}
		if s.logEnd() != lastEnd {
			quiet = 0
		} else if quiet > 0 {
			_ = s.drain(true) // so that what was stored outlives the process, if not the power
		}
		state := busy
		if quiet >= idleTicks {
			state = idle
		}
		// A failure is tried again at the next tick. If it lasts, writers meet it too.
		more, err := s.tidy(state)
		if lastEnd, due = s.logEnd(), s.upkeepDue; err != nil {
			due = nil
		} else if more {
			nudge(s.upkeepDue)
		}
	}
}

func (s *Store) logEnd() position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.active().end()
}

// tidy does one round of upkeep, and reports whether another may be needed.
func (s *Store) tidy(state activity) (more bool, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	s.survey()
	s.mu.Lock()
	s.rounds++
	s.mu.Unlock()
	if state == idle {
		s.shrinkRing()
		s.dropRunway()
	}
	if s.roomy() && !s.dir.hasBallast.Load() && s.confirm() == nil {
		s.dir.layBallast()
	}
	s.mu.Lock()
	due := s.space.garbage() > s.allowed(busy)
	s.mu.Unlock()
	freed, err := s.reclaimBatch(s.tolerated(state, 0), nil)
	s.mu.Lock()
	s.space.stuck = due && freed <= 0
	s.mu.Unlock()
	if err == nil && s.checkpointDue(state) {
		err = s.checkpoint()
	}
	return freed > 0, err
}

func (s *Store) roomy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.space.total < s.space.budget()
}

// While upkeep is far behind, all writers together store at most this many bytes a second.
const behindRate = 32 << 20

// giveWay makes a writer wait its turn at that rate, once that is long enough for a sleep.
func (s *Store) giveWay(size int) {
	nudge(s.upkeepDue)
	now := time.Now()
	s.mu.Lock()
	wait := max(0, s.nextTurn.Sub(now)) + time.Duration(size)*time.Second/behindRate
	s.nextTurn = now.Add(wait)
	s.mu.Unlock()
	if wait >= time.Millisecond {
		time.Sleep(wait)
	}
}

// makeRoom has a writer do a round of reclaiming, and reports whether another may help.
func (s *Store) makeRoom(need int) bool {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	s.survey()
	s.mu.Lock()
	hopeless := s.space.kept()+int64(need) > s.space.budget()
	s.mu.Unlock()
	if hopeless {
		return false
	}
	freed, err := s.reclaimBatch(s.tolerated(busy, need), nil) // the write itself meets any failure that matters
	return freed > 0 || isReadFailure(err)
}

// tolerated is how much garbage may stay, given that a record of need bytes is waiting.
func (s *Store) tolerated(state activity, need int) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	sp := &s.space
	return min(s.allowed(state), max((sp.budget()-sp.kept()-int64(need))/2, sp.live/100))
}

// checkpointDue weighs the cost of a checkpoint against that of replaying the log since the last.
func (s *Store) checkpointDue(state activity) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	sp := &s.space
	size := checkpointEntrySize * sp.records
	switch {
	case size+ballastSize > sp.free:
		return false
	case s.checkpointDamaged.Load():
		return true
	case sp.tailRecords == 0:
		return false
	case state == closing:
		// The next open would read the tail, and a shard for each record in it.
		return size < 1<<20 || sp.tailBytes+sp.tailRecords*(size/leastShards>>s.table.splits) > size/8
	case state == idle && (sp.tailBytes > 2*size+s.tune.slack || sp.checkpointSize > 2*size+s.tune.slack/16):
		return true
	}
	return sp.tailBytes > max(s.tune.tailBytes, 32*size) || sp.tailRecords > max(s.tune.tailRecords, sp.records/2)
}
