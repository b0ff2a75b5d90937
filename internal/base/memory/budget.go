// Package memory shares one limit among the caches, memtables and buffers of any number of stores.
//
// A [Budget] has an [Account] for each store, and an account has two kinds of memory:
//
//   - What cannot be given back on demand is charged, and released by its owner. A charge never fails and never waits
//     for a release: owners keep within the budget by taking their sizes from [Account.Limit].
//   - Caches take what is left, each through a [Share]. When the budget is exceeded they are swept, all at the same
//     pace in turns of their own contents. That is one CLOCK over all of them: what is in use stays, whichever store
//     has it, an idle cache drains, and a hit costs nothing here.
//
// Everything is safe for many goroutines. The package starts none, and reads no clock.
package memory

import (
	"math"
	"sync"
	"sync/atomic"
)

// Unlimited is the limit of a budget or share that has none.
const Unlimited = math.MaxInt64

const (
	// However much is charged, caches may keep one part in this many of the limit, so that reads still make progress.
	leastCacheShare = 8
	// What a cache drops stays in the heap until Go collects it, and a cache that misses drops more than anything else
	// allocates. So caches leave one part in this many of their room unused.
	garbageShare = 3
	// One sweep looks at one part in this many of the limit, up to maxSweep, which spreads the cost of choosing a cache.
	sweepShare, maxSweep = 512, 256 << 10
	// Two turns empty a cache that nobody uses. One that is still too large after more is in use, or cannot shrink.
	maxTurns = 3
)

// Budget is a limit on memory.
type Budget struct {
	limit           int64
	charged, cached atomic.Int64

	mu       sync.Mutex // never held while a cache is called
	accounts []*Account
	shares   []*Share
	turns    float64 // how far the sweeps have come
}

// NewBudget returns a budget of limit bytes.
func NewBudget(limit int64) *Budget { return &Budget{limit: limit} }

// Limit returns what NewBudget was given.
func (b *Budget) Limit() int64 { return b.limit }

// Used returns the bytes that all accounts have.
func (b *Budget) Used() int64 { return b.charged.Load() + b.cached.Load() }

// Usage returns what all accounts have, by kind.
func (b *Budget) Usage() (u Usage) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, a := range b.accounts {
		for kind := range u {
			u[kind] += a.charged[kind].load()
		}
	}
	for _, s := range b.shares {
		u[s.kind] += s.Used()
	}
	return u
}

// room returns what caches may still take. It is negative if they have too much.
func (b *Budget) room() int64 {
	left := b.limit - b.charged.Load()
	return max(left-left/garbageShare, b.limit/leastCacheShare) - b.cached.Load()
}

// trim sweeps caches until they fit.
func (b *Budget) trim() {
	for until := math.Inf(1); b.room() < 0; {
		share, bytes, turns := b.nextSweep()
		until = min(until, turns+maxTurns)
		if share == nil || turns > until {
			return
		}
		share.sweep(bytes)
	}
}

// nextSweep picks the cache that is furthest behind, and says how much of it to look at.
func (b *Budget) nextSweep() (next *Share, bytes int64, turns float64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var size int64
	for _, s := range b.shares {
		s.turns = max(s.turns, b.turns) // a cache owes no sweeps for the time that it was empty
		if used := s.Used(); used > 0 && (next == nil || s.turns < next.turns) {
			next, size = s, used
		}
	}
	if next == nil {
		return nil, 0, b.turns
	}
	bytes = min(size, maxSweep, b.limit/sweepShare+1)
	b.turns = next.turns
	next.turns += float64(bytes) / float64(size)
	return next, bytes, b.turns
}

// counter is a part of a total. Once it is closed it counts nothing, so a late release cannot make the total wrong.
type counter struct{ bytes atomic.Int64 }

// closed is so far below zero that no sum of changes brings a counter half of the way back.
const closed = math.MinInt64 / 2

func isOpen(bytes int64) bool { return bytes > closed/2 }

func (c *counter) add(bytes int64, total *atomic.Int64) {
	if isOpen(c.bytes.Add(bytes)) {
		total.Add(bytes)
	}
}

func (c *counter) load() int64 { return max(0, c.bytes.Load()) }

func (c *counter) close(total *atomic.Int64) {
	if had := c.bytes.Swap(closed); isOpen(had) {
		total.Add(-had)
	}
}
