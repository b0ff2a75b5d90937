package query

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const (
	// MaxPrefetchReads bounds the reads that all scans together have in flight, beside one each. More would only make
	// other commands queue.
	MaxPrefetchReads = 4 * values.MaxCommands
	// The windows of all scans together have one part in prefetchShare of the budget, up to maxPrefetchTotal.
	prefetchShare, maxPrefetchTotal = 8, 64 << 20
	// A window of up to freeWindow bytes needs no grant, so short scans share no counter.
	freeWindow = 32 << 10
	// One grant takes at most one part in grantShare of what others have left, so latecomers get some too.
	grantShare = 4
)

// throttle bounds what all scans of a store read ahead. Nobody waits for it: a scan that gets less has a shorter window.
type throttle struct {
	memory *memory.Account
	queued bool // every read of the device waits
	// slow is set while windows wait for the device. Otherwise no read is in flight for long enough to count.
	slow atomic.Bool
	_    [64]byte

	reads, bytes atomic.Int64
}

func (t *throttle) init(account *memory.Account, limits device.Limits) {
	t.memory, t.queued = account, !limits.ReadsFromMemory()
	t.slow.Store(true) // until a window shows otherwise
}

func (t *throttle) noteWaited(waited bool) {
	slow := waited || t.queued
	if t.slow.Load() != slow {
		t.slow.Store(slow)
	}
}

// takeReads returns how many of the wanted reads may be sent ahead, and how many to give back when they have ended.
func (t *throttle) takeReads(want int) (allowed, taken int) {
	if want == 0 || !t.slow.Load() {
		return want, 0
	}
	for {
		inFlight := t.reads.Load()
		n := min(int64(want), MaxPrefetchReads-inFlight)
		if t.reads.CompareAndSwap(inFlight, inFlight+n) {
			return int(n), int(n)
		}
	}
}

func (t *throttle) giveBackReads(taken int) {
	if taken > 0 {
		t.reads.Add(int64(-taken))
	}
}

// grant is the memory that one scan may use for a window, beyond freeWindow. The scan keeps it until it is closed, as
// it does the buffer.
type grant struct {
	from  *throttle
	bytes int
}

// covers reports whether a window may have size bytes.
func (g *grant) covers(size int) bool { return size <= freeWindow+g.bytes }

// grow asks t for enough to cover size bytes, and reports whether it got that.
func (g *grant) grow(t *throttle, size int) bool {
	limit := min(t.memory.Limit()/prefetchShare, maxPrefetchTotal)
	for {
		all := t.bytes.Load()
		others := all - int64(g.bytes)
		most := min(MaxPrefetchBytes-freeWindow, int((limit-others)/grantShare))
		if size > freeWindow+most {
			return false
		}
		more := min(2*size, most) - g.bytes
		if t.bytes.CompareAndSwap(all, all+int64(more)) {
			g.from, g.bytes = t, g.bytes+more
			t.memory.Charge(memory.Buffers, int64(more))
			return true
		}
	}
}

func (g *grant) release() {
	if g.from != nil {
		g.from.bytes.Add(int64(-g.bytes))
		g.from.memory.Release(memory.Buffers, int64(g.bytes))
		*g = grant{}
	}
}

// grants is a scan's grants, for the window in use and the next.
type grants struct{ current, next grant }

func (g *grants) release() {
	g.current.release()
	g.next.release()
}
