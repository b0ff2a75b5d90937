// Package background runs a store's goroutines, stops them together, and keeps count of their failures.
//
// Work that fails in the background has no caller to tell, so it is logged, counted, and tried again.
package background

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
)

// Group is the goroutines of one store. It is safe for many goroutines.
type Group struct {
	logger    *slog.Logger
	onFailure func(error)
	stop      chan struct{}
	running   sync.WaitGroup

	failures    atomic.Uint64
	lastFailure atomic.Pointer[error]
}

// New returns an empty group. OnFailure hears of every failure that is reported.
func New(logger *slog.Logger, onFailure func(error)) *Group {
	return &Group{logger: logger, onFailure: onFailure, stop: make(chan struct{})}
}

// Go starts a goroutine, which must return soon after Stopping is closed.
func (g *Group) Go(run func()) { g.running.Go(run) }

// Stopping is closed when Stop is called.
func (g *Group) Stopping() <-chan struct{} { return g.stop }

// Stop waits for all goroutines. It is called once.
func (g *Group) Stop() {
	close(g.stop)
	g.running.Wait()
}

// Every starts a goroutine that does something at an interval. Of a series of failures, it reports the first.
func (g *Group) Every(interval time.Duration, what string, do func() error) {
	g.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for failing := false; ; {
			select {
			case <-g.stop:
				return
			case <-ticker.C:
			}
			err := do()
			if !failing {
				g.Report(what, err)
			}
			failing = err != nil
		}
	})
}

// UntilDone starts a goroutine that tries something until it succeeds.
func (g *Group) UntilDone(what string, do func() error) {
	g.Go(func() {
		var backoff Backoff
		for err := do(); err != nil; err = do() {
			g.Report(what, err)
			if !g.Wait(&backoff) {
				return
			}
		}
	})
}

// Work that failed is tried again after firstRetry, doubling up to lastRetry.
const (
	firstRetry = 500 * time.Millisecond
	lastRetry  = time.Minute
)

// Backoff is the last wait after a failure. The zero value is for work that has not failed.
type Backoff struct{ last time.Duration }

// Next returns how long to wait after one more failure.
func (b *Backoff) Next() time.Duration {
	b.last = min(max(2*b.last, firstRetry), lastRetry)
	return b.last
}

// Wait waits before a retry, for longer each time. It returns false if the group is stopping.
func (g *Group) Wait(b *Backoff) bool {
	select {
	case <-g.stop:
		return false
	case <-time.After(b.Next()):
		return true
	}
}

// Report logs and counts err, unless it is nil or only says that the store is closing.
func (g *Group) Report(what string, err error) {
	if err == nil || errors.Is(err, device.ErrClosed) {
		return
	}
	g.onFailure(err)
	g.lastFailure.Store(&err)
	g.failures.Add(1)
	g.logger.Error(what+" failed, and will be tried again", "error", err)
}

// Failures returns how many were reported, and the message of the latest.
func (g *Group) Failures() (count uint64, latest string) {
	count = g.failures.Load()
	if err := g.lastFailure.Load(); err != nil {
		latest = (*err).Error()
	}
	return count, latest
}
