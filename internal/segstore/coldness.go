package segstore

import (
	"sync/atomic"
	"time"
)

// Touching a mapped page is the fastest way to read it if the kernel has it cached, and the worst if not: the fault
// reads far around the page, one fault at a time, and keeps a processor idle meanwhile. Asking first costs a system
// call. So reads ask only while they keep finding pages that are not cached.
//
// The kernel drops pages without a word. To notice that, about one read in each probeInterval asks anyway.
const (
	// questionsPerMiss is how many questions cost about as much as one wait for a disk.
	questionsPerMiss = 256
	maxQuestions     = 16 * questionsPerMiss
	probeInterval    = time.Millisecond
	// Of the reads that come alone, one in so many looks at the clock.
	readsPerClock = 16
)

// coldness decides which reads ask whether their pages are cached.
type coldness struct {
	opened time.Time
	_      [64]byte
	// questions is how many more reads will ask, unless one misses.
	questions atomic.Int32
	lastProbe atomic.Int64 // as a time since opened
	_         [64]byte
}

// start takes a store that was just opened to be cold.
func (c *coldness) start(now time.Time) {
	c.opened = now
	c.questions.Store(questionsPerMiss)
}

func (c *coldness) isCold() bool { return c.questions.Load() > 0 }

// probeDue reports true to one caller in each probeInterval.
func (c *coldness) probeDue(now time.Time) bool {
	last, age := c.lastProbe.Load(), int64(now.Sub(c.opened))
	return age-last >= int64(probeInterval) && c.lastProbe.CompareAndSwap(last, age)
}

// note counts answers. Of two calls at once one may be lost, which does no harm.
func (c *coldness) note(hits, misses int) {
	left := int(c.questions.Load()) - hits + misses*questionsPerMiss
	c.questions.Store(int32(min(max(left, 0), maxQuestions)))
}

// shouldAsk reports whether a read of n records, of which one has the hash h, is to load them before it touches them.
func (s *Store) shouldAsk(h hash, n int) bool {
	if s.coldness.isCold() {
		return true
	}
	if int(h.shard%readsPerClock) >= n || !s.coldness.probeDue(s.tune.now()) {
		return false
	}
	l := s.newLoad()
	defer l.release()
	l.add(s.likelyPlace(h), 0)
	return len(l.regions) > 0 && !l.regions[0].cached()
}
