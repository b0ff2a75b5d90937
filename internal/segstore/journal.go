package segstore

import (
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// Records only ever move towards the end of the log, so all that was stored after a position is found by reading on from it.

const positionSize = 16 // the store's seed, and a place in its log

// Position implements device.Journal.
func (s *Store) Position() device.Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.segments) == 0 {
		return ""
	}
	return device.Position(le.AppendUint64(le.AppendUint64(nil, s.seed), uint64(s.active().end())))
}

// ListSince implements device.Journal. It holds no lock during a visit. Where it cannot follow the log, it lists all keys.
func (s *Store) ListSince(since device.Position, visit func(key []byte) error) error {
	if len(since) != positionSize || le.Uint64([]byte(since)) != s.seed {
		return s.List(nil, visit)
	}
	from := position(le.Uint64([]byte(since[8:])))
	for more := true; more; {
		var keys []byte
		var ok bool
		if keys, from, ok = s.keysFrom(from); !ok {
			return s.List(nil, visit)
		}
		if err := visitEach(keys, visit); err != nil {
			return err
		}
		more = from != 0
	}
	return nil
}

// keysFrom returns the present keys that one segment has records of from a position on, each after its length, and where
// to go on, which is 0 after the last segment. It keeps reclaiming from moving a record meanwhile.
func (s *Store) keysFrom(from position) (keys []byte, next position, ok bool) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	s.mu.Lock()
	at := slices.IndexFunc(s.segments, func(seg *segment) bool { return seg.end() >= from })
	if at < 0 || !from.valid() || s.closed.Load() {
		s.mu.Unlock()
		return nil, 0, false
	}
	seg := s.segments[at]
	end := seg.size
	if seg != s.active() {
		next = positionOf(seg.number+1, segmentHeaderSize)
	}
	s.mu.Unlock()
	start := max(from, positionOf(seg.number, segmentHeaderSize)).offset()
	if start == end {
		return nil, next, true
	}
	if seg.written.Load() < int64(end) && s.drain(true) != nil {
		return nil, 0, false
	}
	sc := s.scan(seg, start, end, math.MaxInt)
	for sc.next() {
		if sc.header.live() && s.loadShard(s.table.shardOf(sc.hash())) != nil {
			return nil, 0, false
		}
		if !sc.header.live() || s.table.first(sc.hash()) == nil {
			continue
		}
		if sc.header.kind == kindLost {
			return nil, 0, false
		}
		keys = append(append(keys, byte(len(sc.key))), sc.key...)
	}
	s.journaled += sc.readTo - start
	return keys, next, len(sc.gaps) == 0 && sc.readTo == end
}
