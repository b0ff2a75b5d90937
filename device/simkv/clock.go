package simkv

import (
	"cmp"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// coarse is how late the runtime's timers can be: an idle Go process sleeps in whole milliseconds.
const coarse = 1500 * time.Microsecond

var clockStart = time.Now()

// instant is a time on the monotonic clock, since clockStart.
type instant = time.Duration

func now() instant { return time.Since(clockStart) }

// fineClock wakes sleepers to within microseconds. While any is due soon, one goroutine polls the time, yielding to
// all other work between looks. All devices share it, so it takes one processor at most.
type fineClock struct {
	earliest atomic.Int64 // the first sleeper's instant

	mu       sync.Mutex
	sleepers []sleeper // soonest last
	running  bool
}

type sleeper struct {
	until instant
	wake  chan struct{}
}

var (
	clock   fineClock
	wakeups = sync.Pool{New: func() any { return make(chan struct{}, 1) }}
)

func (c *fineClock) sleepUntil(until instant) {
	if left := until - now(); left > coarse {
		time.Sleep(left - coarse)
	}
	if until <= now() {
		return
	}
	wake := wakeups.Get().(chan struct{})
	c.mu.Lock()
	at, _ := slices.BinarySearchFunc(c.sleepers, until, func(s sleeper, t instant) int { return cmp.Compare(t, s.until) })
	c.sleepers = slices.Insert(c.sleepers, at, sleeper{until, wake})
	c.earliest.Store(int64(c.sleepers[len(c.sleepers)-1].until))
	if !c.running {
		c.running = true
		go c.run()
	}
	c.mu.Unlock()
	<-wake
	wakeups.Put(wake)
}

// run ends when nobody is asleep.
func (c *fineClock) run() {
	for running := true; running; {
		for now() < instant(c.earliest.Load()) {
			runtime.Gosched()
		}
		c.mu.Lock()
		t, n := now(), len(c.sleepers)
		for ; n > 0 && c.sleepers[n-1].until <= t; n-- {
			c.sleepers[n-1].wake <- struct{}{}
		}
		if c.sleepers, running = c.sleepers[:n], n > 0; running {
			c.earliest.Store(int64(c.sleepers[n-1].until))
		}
		c.running = running
		c.mu.Unlock()
	}
}
