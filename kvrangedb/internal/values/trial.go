package values

import "sync/atomic"

const (
	trialLookups = 256
	// On a fast device a miss wastes several times what a hit saves.
	hitsOnFastDevice = trialLookups * 3 / 4
	// On a slow one a scan's reads overlap, so each costs only some misses' worth of the processor.
	hitsOnSlowDevice = trialLookups / 8
)

// trial decides whether a cache pays. The first shard always works, and as it has its share of both the places and the
// room, it hits as often as all would. A trial that is new has passed.
type trial struct {
	needed uint64
	failed atomic.Bool
	_      [64]byte
	// score has the lookups of this trial in its low half, and the hits in its high one.
	score atomic.Uint64
}

func (t *trial) passed() bool { return !t.failed.Load() }

func (t *trial) note(hit bool) {
	points := uint64(1)
	if hit {
		points += 1 << 32
	}
	if score := t.score.Add(points); uint32(score) == trialLookups {
		t.score.Store(0)
		t.failed.Store(score>>32 < t.needed)
	}
}
