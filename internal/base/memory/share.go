package memory

import "slices"

// Share is one cache's part of a budget. On a miss the cache does this:
//
//	lock; insert; share.Add(size); unlock; share.Trim()
type Share struct {
	account *Account
	kind    Kind
	limit   int64
	sweep   Sweep
	used    counter
	turns   float64 // how far its sweeps have come; under the budget's lock
}

// Sweep moves a cache's CLOCK hand over about so many bytes of its contents, and over at least one item. It drops the
// items that were not used since the hand last passed, and tells [Share.Add]. A cache that keeps no record of use
// drops them all.
//
// Any goroutine of any store may call it, under that store's locks. So it takes only the cache's own lock, waits for
// no device, and calls neither Trim nor Charge.
type Sweep func(bytes int64)

// NewShare adds a cache, which also keeps within a limit of its own unless that is [Unlimited].
func (a *Account) NewShare(kind Kind, limit int64, sweep Sweep) *Share {
	if a == nil {
		a = NewBudget(Unlimited).NewAccount()
	}
	s := &Share{account: a, kind: kind, limit: min(limit, a.Limit()), sweep: sweep}
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shares = append(b.shares, s)
	return s
}

// Limit returns the most that the cache could ever hold, which may be [Unlimited].
func (s *Share) Limit() int64 { return s.limit }

// Used returns the sum of what was added.
func (s *Share) Used() int64 { return s.used.load() }

// Room returns what the cache can add without anything being dropped for it.
func (s *Share) Room() int64 { return max(0, min(s.limit-s.Used(), s.account.budget.room())) }

// Add counts bytes that the cache has taken or, if they are negative, dropped. It takes no lock and sweeps nothing.
func (s *Share) Add(bytes int64) { s.used.add(bytes, &s.account.budget.cached) }

// Trim sweeps this cache and others until all limits hold. The caller must hold no lock that a sweep takes.
func (s *Share) Trim() {
	s.shrinkTo(s.limit)
	s.account.budget.trim()
}

func (s *Share) shrinkTo(size int64) {
	for left := maxTurns * s.Used(); left > 0; {
		excess := s.Used() - size
		if excess <= 0 {
			return
		}
		s.sweep(excess)
		left -= excess
	}
}

// Close empties the cache, and takes it out of the budget. Closing its account does that too.
func (s *Share) Close() {
	s.shrinkTo(0)
	b := s.account.budget
	s.used.close(&b.cached)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shares = slices.DeleteFunc(b.shares, func(other *Share) bool { return other == s })
}
