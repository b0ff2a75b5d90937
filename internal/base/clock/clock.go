// Package clock is where the store gets the time, so that tests can set it.
package clock

import "time"

// Clock tells the time. It is safe for many goroutines.
type Clock interface {
	Now() time.Time
	Sleep(time.Duration)
}

// System is the machine's clock.
type System struct{}

// Now implements Clock.
func (System) Now() time.Time { return time.Now() }

// Sleep implements Clock.
func (System) Sleep(d time.Duration) { time.Sleep(d) }
