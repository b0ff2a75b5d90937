// Package bundle joins consecutive small batches into one, in which each key is written once. A directory's row, which
// every operation in it changes, then reaches the store once for hundreds of them.
//
// A Store keeps the promises of kv.Store:
//
//  1. A bundle is whole batches that followed one another, and bundles are stored in order, each as one batch. A batch
//     that joins none is stored after all that were accepted before it. So a crash leaves a prefix of the batches.
//  2. Reads see what is waiting. A scan of keys that are waiting has them stored first.
//  3. What was accepted is never dropped. A bundle is small enough for the reserve of a full device, and after any other
//     failure it stays, and no batch is accepted until it is stored.
//
// A batch is not checked until its bundle is stored, so its keys and tags must be ones that the store takes.
package bundle

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Store is a kv.Store over another, whose only writer it must be. It is safe for many goroutines.
type Store struct {
	below   kv.Store
	hasRoom func() bool
	// These wake Run.
	began, filled chan struct{}

	// storeMu is held while a bundle is stored, and comes before mu.
	storeMu sync.Mutex
	staged  kv.Batch

	// waiting is set while there is a bundle, so that readers of an idle store take no lock.
	waiting atomic.Bool
	// refusing is set from a failure until a batch has been stored without the reserve. Meanwhile nothing joins a bundle.
	refusing atomic.Bool
	// stopped is set, under mu, when Run ends. No bundle is begun after that, since nothing would store it.
	stopped atomic.Bool

	mu cpu.Mutex
	// open takes batches, and ended is older and no longer changes. Either may be nil.
	open, ended *bundle
	spare       *bundle
}

var (
	_ kv.Store        = (*Store)(nil)
	_ kv.Reclaimer    = (*Store)(nil)
	_ kv.ManyAppender = (*Store)(nil)
)

// New returns a store over below. No bundle is begun unless hasRoom says that the device is far from full, so that
// ErrNoSpace goes to the batch that does not fit.
func New(below kv.Store, hasRoom func() bool) *Store {
	s := &Store{
		below: below, hasRoom: hasRoom, staged: below.NewBatch(),
		began: make(chan struct{}, 1), filled: make(chan struct{}, 1),
	}
	s.setLayer(s.Flush)
	return s
}

// Detach ends the calls that the store below makes to Flush.
func (s *Store) Detach() { s.setLayer(nil) }

func (s *Store) setLayer(flush func() error) {
	if below, ok := s.below.(kv.Layered); ok {
		below.SetLayer(flush)
	}
}

func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run stores each bundle when it is full or has waited for linger, until ctx ends. It leaves failures to the next Apply
// or Sync, which try again. Once it has returned, one Flush leaves nothing waiting for good.
func (s *Store) Run(ctx context.Context, linger time.Duration) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			s.mu.Lock()
			s.stopped.Store(true)
			s.mu.Unlock()
			return
		case <-s.began:
			if due == nil {
				due = time.After(linger)
			}
		case <-s.filled:
			_ = s.storeEnded()
		case <-due:
			due = nil
			_ = s.Flush()
		}
	}
}

// NewBatch implements kv.Store.
func (s *Store) NewBatch() kv.Batch { return &batch{below: s.below} }

// Apply implements kv.Store.
func (s *Store) Apply(staged kv.Batch) error {
	b := staged.(*batch)
	for !b.spilled && b.Len() > 0 && !s.refusing.Load() && !s.stopped.Load() {
		if s.join(b) {
			return nil
		}
		if !s.hasRoom() {
			break
		}
		if s.begin(b) {
			return nil
		}
		if err := s.storeEnded(); err != nil {
			return err
		}
	}
	if err := s.Flush(); err != nil {
		return err
	}
	err := s.below.Apply(b.whole())
	if err == nil && b.Len() > 0 && !b.deletes {
		s.refusing.Store(false)
	}
	return err
}

// join adds b to the open bundle, if there is one and b fits.
func (s *Store) join(b *batch) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open != nil && s.open.add(&b.changes)
}

// begin is join that may begin a new bundle. It fails if the ended one must be stored first.
func (s *Store) begin(b *batch) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped.Load() {
		return false
	}
	if s.open != nil {
		if s.open.add(&b.changes) {
			return true
		}
		if s.ended != nil {
			return false
		}
		s.ended = s.open
		wake(s.filled)
	}
	s.open, s.spare = s.spare, nil
	if s.open == nil {
		s.open = new(bundle)
	}
	s.waiting.Store(true)
	wake(s.began)
	return s.open.add(&b.changes)
}

// Flush hands the store below every batch that was accepted so far.
func (s *Store) Flush() error {
	if !s.waiting.Load() {
		return nil
	}
	s.storeMu.Lock()
	defer s.storeMu.Unlock()
	for {
		s.mu.Lock()
		isLast := s.ended == nil
		if isLast {
			s.ended, s.open = s.open, nil
		}
		s.mu.Unlock()
		if err := s.storeEndedLocked(); err != nil || isLast {
			return err
		}
	}
}

func (s *Store) storeEnded() error {
	s.storeMu.Lock()
	defer s.storeMu.Unlock()
	return s.storeEndedLocked()
}

// storeEndedLocked needs storeMu.
func (s *Store) storeEndedLocked() error {
	s.mu.Lock()
	ended := s.ended
	s.mu.Unlock()
	if ended == nil {
		return nil
	}
	if err := s.store(ended); err != nil {
		s.refusing.Store(true)
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ended.reset()
	s.ended, s.spare = nil, ended
	s.waiting.Store(s.open != nil)
	return nil
}

func (s *Store) store(b *bundle) error {
	s.staged.Reset()
	b.stage(s.staged)
	if s.staged.Len() == 0 {
		return nil
	}
	err := s.below.Apply(s.staged)
	if !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	// Something else has filled the device. A delete lets the batch use the reserve, and the bundle overrides it.
	s.refusing.Store(true)
	s.staged.Reset()
	s.staged.Delete(b.key(&b.list[0]))
	b.stage(s.staged)
	return s.below.Apply(s.staged)
}

// Sync implements kv.Store. If a bundle cannot be stored, what came before it is still made durable.
func (s *Store) Sync() error { return cmp.Or(s.Flush(), s.below.Sync()) }

// Space implements kv.Store. It leaves out what is waiting.
func (s *Store) Space() kv.Space { return s.below.Space() }

// Reclaim implements kv.Reclaimer.
func (s *Store) Reclaim() error {
	below, collects := s.below.(kv.Reclaimer)
	if err := s.Flush(); err != nil || !collects {
		return err
	}
	return below.Reclaim()
}
