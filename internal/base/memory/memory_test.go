package memory

import (
	"sync"
	"testing"
)

const itemSize, limit = 1 << 10, 1 << 20

// clock is a cache of numbered items.
type clock struct {
	share *Share

	mu         sync.Mutex
	queue      []int
	referenced map[int]bool
	misses     int
}

func newClock(a *Account, limit int64) *clock {
	c := &clock{referenced: map[int]bool{}}
	c.share = a.NewShare(Values, limit, c.sweep)
	return c
}

func (c *clock) sweep(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; bytes > 0 && len(c.queue) > 0; bytes -= itemSize {
		item := c.queue[0]
		c.queue = c.queue[1:]
		if c.referenced[item] {
			c.queue, c.referenced[item] = append(c.queue, item), false
		} else {
			delete(c.referenced, item)
			c.share.Add(-itemSize)
		}
	}
}

func (c *clock) use(from, to int) {
	for item := from; item < to; item++ {
		c.mu.Lock()
		_, hit := c.referenced[item]
		c.referenced[item] = hit
		if !hit {
			c.queue = append(c.queue, item)
			c.misses++
			c.share.Add(itemSize)
		}
		c.mu.Unlock()
		c.share.Trim()
	}
}

func TestCachesTakeWhatChargesLeave(t *testing.T) {
	b := NewBudget(limit)
	a := b.NewAccount()
	c := newClock(a, Unlimited)
	for i, step := range []struct{ charge, cached int64 }{
		{0, limit - limit/3}, {limit / 2, limit/2 - limit/6}, {2 * limit, limit / leastCacheShare},
	} {
		c.use(i*5000, (i+1)*5000)
		a.Charge(Memtables, step.charge)
		if u := b.Usage(); u[Memtables] != step.charge || u[Values] > step.cached || u[Values] < step.cached-4*itemSize {
			t.Errorf("with %d charged, the usage is %v; want about %d cached", step.charge, u, step.cached)
		}
		a.Release(Memtables, step.charge)
	}
}

func TestAShareKeepsToItsOwnLimit(t *testing.T) {
	for _, a := range []*Account{nil, NewBudget(limit).NewAccount()} {
		c := newClock(a, 10*itemSize)
		c.use(0, 100)
		if c.share.Used() != 10*itemSize || c.share.Room() != 0 {
			t.Errorf("it has %d bytes, and room for %d", c.share.Used(), c.share.Room())
		}
	}
}

func TestAnIdleCacheGivesWayAndOneThatOnlyHitsDoesNot(t *testing.T) {
	b := NewBudget(limit)
	idle, hitting, missing := newClock(b.NewAccount(), Unlimited), newClock(b.NewAccount(), Unlimited), newClock(b.NewAccount(), Unlimited)
	const hot = 300
	hitting.use(0, hot)
	idle.use(0, 350)
	for i := range 200 {
		hitting.use(0, hot)
		missing.use(i*20, (i+1)*20)
	}
	if idle.share.Used() > limit/20 || hitting.misses != hot || b.Used() > limit {
		t.Errorf("the idle cache has %d bytes of %d, and the hot items missed %d times", idle.share.Used(), b.Used(), hitting.misses)
	}
}

func TestTrimEndsIfACacheCannotShrink(t *testing.T) {
	s := NewBudget(limit).NewAccount().NewShare(Values, Unlimited, func(int64) {})
	s.Add(2 * limit)
	s.Trim()
	if s.Used() != 2*limit {
		t.Errorf("it has %d bytes", s.Used())
	}
}

func TestClosingGivesEverythingBack(t *testing.T) {
	b := NewBudget(limit)
	var users sync.WaitGroup
	for range 4 {
		a := b.NewAccount()
		c := newClock(a, Unlimited)
		users.Go(func() {
			for i := range 500 {
				a.Charge(Buffers, 3000)
				c.use(i*4, i*4+4)
				a.Release(Buffers, 1000)
			}
		})
		users.Go(func() {
			c.use(-1000, 0)
			a.Close()
		})
	}
	users.Wait()
	if b.Used() != 0 || len(b.shares) != 0 {
		t.Errorf("%d bytes and %d shares are left", b.Used(), len(b.shares))
	}
}
