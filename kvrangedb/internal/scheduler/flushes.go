package scheduler

import (
	"sync"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/background"
)

// Start starts a goroutine for each lane. They work until the group stops.
func (w *Worker) Start(group *background.Group) {
	w.hasFlusher = true
	w.attempts.begin()
	group.Go(func() { w.keepFlushing(group) })
	group.Go(func() { w.keepRunningJobs(group) })
}

func (w *Worker) keepFlushing(group *background.Group) {
	defer w.attempts.end()
	var backoff background.Backoff
	for {
		did, err := false, storeerr.ErrFenced
		if !w.fenced() {
			did, err = w.Flush()
			group.Report("flushing", err)
		}
		w.attempts.finish(err)
		if did {
			w.bell.Ring()
		}
		rotated, retry := w.bell.rotated, (<-chan time.Time)(nil)
		switch {
		case err != nil:
			rotated, retry = nil, time.After(backoff.Next())
		case did:
			backoff = background.Backoff{}
			continue // until none is left, or the store is closed
		}
		select {
		case <-group.Stopping():
			return
		case <-rotated:
		case <-retry:
		case <-w.attempts.wanted:
		}
	}
}

// attempts lets writers wait for the worker's flush. The zero value is for a store with no worker.
type attempts struct {
	// wanted wakes the worker for a writer, even if its last flush failed.
	wanted chan struct{}

	mu      sync.Mutex
	current *attempt
}

// attempt is one try at a flush.
type attempt struct {
	wanted chan<- struct{}
	done   chan struct{}
	err    error
}

func (a *attempts) begin() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.wanted = make(chan struct{}, 1)
	a.current = &attempt{wanted: a.wanted, done: make(chan struct{})}
}

// next returns the attempt that will end next, or nil if there is no worker.
func (a *attempts) next() *attempt {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.current
}

func (a *attempts) finish(err error) {
	a.replace(err, &attempt{wanted: a.wanted, done: make(chan struct{})})
}

func (a *attempts) end() { a.replace(device.ErrClosed, nil) }

func (a *attempts) replace(outcome error, next *attempt) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.current.err = outcome
	close(a.current.done)
	a.current = next
}

// await returns how the attempt ended.
func (a *attempt) await() error {
	ring(a.wanted)
	<-a.done
	return a.err
}
