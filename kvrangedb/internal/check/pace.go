package check

import (
	"context"
	"time"

	"github.com/kvrangedb/kvr/internal/base/clock"
)

// A pacer keeps a check's reads below a rate, so that the device has time for others.
type pacer struct {
	clock clock.Clock
	// bytesPerSecond is 0 if there is no bound.
	bytesPerSecond int64
	// stopped is asked between pauses.
	stopped func() error
	// due is when the bytes read so far will have been paid for.
	due time.Time
}

const (
	// shortestPause keeps small reads from sleeping one by one.
	shortestPause = 10 * time.Millisecond
	// longestPause is how soon a check notices that it should stop, and also the most time that it can save up.
	longestPause = 100 * time.Millisecond
)

// pay waits until the rate allows for bytes that were just read.
func (p *pacer) pay(ctx context.Context, bytes int) error {
	if p.bytesPerSecond == 0 {
		return nil
	}
	now := p.clock.Now()
	if p.due.IsZero() {
		p.due = now
	} else if earliest := now.Add(-longestPause); p.due.Before(earliest) {
		p.due = earliest
	}
	p.due = p.due.Add(time.Duration(bytes) * time.Second / time.Duration(p.bytesPerSecond))
	for wait := p.due.Sub(now); wait >= shortestPause; wait = p.due.Sub(p.clock.Now()) {
		p.clock.Sleep(min(wait, longestPause))
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := p.stopped(); err != nil {
			return err
		}
	}
	return nil
}
