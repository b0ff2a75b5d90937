// Package testclock is a clock.Clock that moves only when it is told to.
package testclock

import (
	"sync/atomic"
	"time"
)

// Clock is safe for many goroutines.
type Clock struct {
	start   time.Time
	elapsed atomic.Int64
}

// New returns a clock that stands at the real time, so that its leases make sense to a store on the system's clock.
func New() *Clock { return At(time.Now()) }

// At returns a clock that stands at start.
func At(start time.Time) *Clock { return &Clock{start: start} }

// Now returns where the clock stands.
func (c *Clock) Now() time.Time { return c.start.Add(time.Duration(c.elapsed.Load())) }

// Advance moves the clock on.
func (c *Clock) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// Sleep moves the clock on, and returns at once.
func (c *Clock) Sleep(d time.Duration) { c.Advance(d) }
