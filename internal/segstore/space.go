package segstore

import (
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/garbage"
)

// space is the store's accounts, in bytes unless named otherwise. It is under Store.mu.
type space struct {
	total, live int64 // of all segments, and of the records that the table points at
	framing     int64 // of all segments
	used        int64 // the charge for those records
	records     int64
	capacity    int64 // the user's bound on used, or 0

	// The log since the last checkpoint, and that checkpoint's size.
	tailBytes, tailRecords, checkpointSize int64

	// stuck is set if the last round of upkeep had garbage to free, and could not.
	stuck bool

	// As of the last survey:
	free        int64 // on the host's disk
	room        int64 // free, and what our segments and checkpoint take
	reserve     int64 // the part of room that is kept for reclaiming and for the host
	segmentSize int   // at which the next segment is started
}

// admission is how hard a write is tested against the space.
type admission uint8

const (
	admitStrictly admission = iota // answer errCrowded or errBehind if reclaiming is needed
	admitIfItFits                  // reclaiming has done what it can
	admitAlways                    // deletes and moves, which use the reserve
)

func (sp *space) garbage() int64 { return sp.total - sp.kept() }

// allowed is the garbage that the policy allows.
func (s *Store) allowed(state activity) int64 {
	if state == busy {
		return int64(garbage.Busy.Directory()*float64(s.space.live)) + s.tune.slack
	}
	return int64(garbage.Idle.Directory()*float64(s.space.live)) + s.tune.slack/16
}

// OverdueGarbage returns what upkeep is working to free.
func (s *Store) OverdueGarbage() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.space.stuck {
		return 0
	}
	return max(0, s.space.garbage()-s.allowed(busy))
}

// Writers that do not heed OverdueGarbage are held back at this many times the garbage that is allowed.
const crowdedAt = 2

// kept is what reclaiming would leave.
func (sp *space) kept() int64 { return sp.live + sp.framing }

// budget is what segments may take. Beside the reserve it leaves room for two checkpoints, which is also enough
// for a tombstone for each record.
func (sp *space) budget() int64 { return sp.room - sp.reserve - 2*checkpointEntrySize*sp.records }

// liveBudget leaves room for garbage, without which each write to a full disk would have to move a segment.
func (sp *space) liveBudget() int64 { return sp.budget() - sp.budget()/16 }

func (s *Store) charge(payload int) int64 {
	return int64(s.opts.RecordOverhead + max(payload, s.opts.MinCharge))
}

// admit needs mu.
func (s *Store) admit(h header, old location, rule admission) error {
	if s.closed.Load() {
		return device.ErrClosed
	}
	if s.broken != nil || rule == admitAlways {
		return s.broken
	}
	sp := &s.space
	size, charge := int64(s.footprint(h)), s.charge(h.payload())
	growth := size
	if old != 0 {
		growth -= int64(footprint(old.payload(), old.apart(), s.tune.sector))
		charge -= s.charge(old.payload())
	}
	if sp.capacity > 0 && charge > 0 && sp.used+charge > sp.capacity {
		return fmt.Errorf("%w: %d of %d bytes are in use", device.ErrNoSpace, sp.used, sp.capacity)
	}
	fits := sp.total+size <= sp.budget() && (growth <= 0 || sp.kept()+growth <= sp.liveBudget())
	switch {
	case rule == admitStrictly && !fits:
		return errCrowded
	case rule == admitStrictly && sp.garbage() > crowdedAt*s.allowed(busy)+s.tune.slack:
		if s.tune.tick > 0 && !sp.stuck {
			return errBehind
		}
		return errCrowded
	case !fits:
		return fmt.Errorf("%w: the disk of %s is full, but for a reserve", device.ErrNoSpace, s.dir.name)
	case len(s.segments) >= maxSegments:
		return fmt.Errorf("%w: %s has its limit of %d files", device.ErrNoSpace, s.dir.name, maxSegments)
	}
	return nil
}

// account counts a record of seg that replaces the one at old, if any. It needs mu.
func (s *Store) account(seg *segment, h header, old location) {
	s.space.tailBytes += int64(s.footprint(h))
	s.space.tailRecords++
	if old != 0 {
		s.countLive(s.segmentAt(old), old, -1)
	}
	if h.live() {
		s.countLive(seg, locate(0, 0, h), 1)
	} else if h.deletes() {
		seg.tombstones += h.size()
	}
}

func (s *Store) countLive(seg *segment, loc location, sign int) {
	size := sign * footprint(loc.payload(), loc.apart(), s.tune.sector)
	seg.live += size
	s.space.live += int64(size)
	s.space.used += int64(sign) * s.charge(loc.payload())
	s.space.records += int64(sign)
}

// survey asks the host how much room there is.
func (s *Store) survey() {
	s.mu.Lock()
	ours, largest := s.space.checkpointSize, 0
	for _, seg := range s.segments {
		ours += seg.written.Load()
		largest = max(largest, seg.size)
	}
	s.mu.Unlock()
	free, known := s.dir.files.Free()
	if !known {
		free = math.MaxInt64 / 4
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	sp := &s.space
	sp.free, sp.room = free, free+ours
	size := min(max(sp.live/8, s.tune.minSegment), s.tune.maxSegment, max(sp.room/32, 64<<10))
	if window := int64(s.tune.window); size > window {
		size &^= window - 1
	}
	sp.segmentSize = int(size)
	sp.reserve = max(int64(largest), size) + min(sp.room/64, 64<<20) + 512<<10
}

// Usage makes no system call. Its capacity follows the free space of the host's disk.
func (s *Store) Usage() (device.Usage, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sp := &s.space
	capacity := max(1, sp.used+max(0, sp.liveBudget()-sp.kept()))
	if sp.capacity > 0 {
		capacity = min(capacity, sp.capacity)
	}
	return device.Usage{Used: sp.used, Capacity: capacity}, nil
}

// SetCapacity bounds the charge for the records. 0 leaves only the disk's bound.
func (s *Store) SetCapacity(capacity int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.capacity = capacity
}
