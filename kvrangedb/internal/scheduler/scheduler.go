// Package scheduler decides when maintenance runs, and how far it goes.
//
// Maintenance is flushing, and the jobs: compaction, write-back and collection. Each has a lane in the catalog. The jobs
// run in rounds, which take one bounded step of every job. A [Worker] keeps both lanes going, but a store is right
// without one: a writer that finds the memtables full then runs a round itself, as does one that finds the device full.
package scheduler

import (
	"context"
	"errors"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/flush"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// Config is what a scheduler is made with.
type Config struct {
	Catalog   *catalog.Catalog
	States    *readstate.States
	Sizes     *sizing.Current
	Clock     clock.Clock
	Gauge     *admission.Gauge
	Commits   *commit.Committer
	Flusher   *flush.Flusher
	WriteBack *homes.WriteBack
	Collector *gc.Collector
	// Reorderer is nil if values are to stay where they are.
	Reorderer *gc.Reorderer
	// FinishHandover completes, as a job, a split or merge that was interrupted.
	FinishHandover func() error
	// Sweep deletes, outside the catalog, what crashes have left behind.
	Sweep func() error
	// Train makes a dictionary for compression, if one is due. It needs the epoch begun, and nothing else of the catalog.
	Train func() error
}

// Scheduler is safe for many goroutines. Its methods are called outside the catalog.
type Scheduler struct {
	config Config
	// attempts tells waiting writers how the worker's flushes end.
	attempts attempts
	debt     debt
}

// New returns a scheduler.
func New(config Config) *Scheduler { return &Scheduler{config: config} }

// Round flushes the tables that are immutable by now, and runs the jobs. It reports whether there may be more to do.
func (s *Scheduler) Round(goal Goal) (more bool, err error) {
	var flushErr error
	for range s.config.States.Current().Immutable() {
		var flushed bool
		if flushed, flushErr = s.Flush(); flushErr != nil {
			break
		}
		more = more || flushed
	}
	did, err := s.RunJobs(goal)
	return more || did, errors.Join(flushErr, err)
}

// Flush flushes the oldest immutable table, if there is one, and waits for no job. The exception is a device that is
// nearly full, which has room for only one step at a time: there it flushes them all, between two jobs.
func (s *Scheduler) Flush() (did bool, err error) {
	c := &s.config
	if len(c.States.Current().Immutable()) == 0 {
		return false, nil
	}
	defer s.updateDebt()
	if c.Catalog.Begun() && !c.Gauge.Tight() {
		err = c.Catalog.Flushing(func() (err error) {
			did, err = c.Flusher.FlushOldest()
			return err
		})
		return did, err
	}
	err = c.Catalog.Do(func() (err error) {
		if err = c.Catalog.BeginEpoch(); err == nil {
			did, err = c.Flusher.FlushImmutable()
		}
		return err
	})
	return did, err
}

// RunJobs takes a step of each job, and reports whether there may be more to do.
func (s *Scheduler) RunJobs(goal Goal) (more bool, err error) {
	c := &s.config
	err = c.Catalog.Job(func() (err error) {
		overdue, _ := s.overdue()
		more, err = s.runJobs(goal)
		s.setStuck(err != nil || overdue > 0 && !more && !c.Collector.Waiting())
		return err
	})
	if goal.Urge >= index.Idle {
		_ = c.Catalog.Flushing(s.dropSpareMemory) // a close does the same
	}
	return more, err
}

// runJobs does not let one job that fails keep the others from running.
func (s *Scheduler) runJobs(goal Goal) (more bool, err error) {
	c := &s.config
	if err := c.Catalog.BeginEpoch(); err != nil {
		return false, err
	}
	errs := []error{c.FinishHandover(), c.Train()}
	note := func(did bool, err error) {
		more, errs = more || did, append(errs, err)
		s.updateDebt()
	}
	note(c.Flusher.CompactIndex(goal.Urge))
	note(c.WriteBack.Step(goal.StaleShare))
	note(c.Collector.Recount())
	note(c.Collector.Step(goal.Collect))
	errs = append(errs, c.Catalog.Persist())
	c.Gauge.Refresh()
	return more, errors.Join(errs...)
}

// dropSpareMemory lets go of what only makes the next flush cheaper. It cannot fail.
func (s *Scheduler) dropSpareMemory() error {
	s.config.Flusher.DropSpareMemory()
	s.config.Commits.OfferSpare(nil)
	return nil
}

// Reaching a goal takes at most minRounds, and passesOverStore rounds for each step's worth of the store.
const minRounds, passesOverStore = 32, 8

// reach runs rounds until a goal is reached. Writers that keep making work cannot keep it going for ever.
func (s *Scheduler) reach(ctx context.Context, goal Goal) error {
	figures := s.config.Catalog.Figures()
	size := figures.LiveBytes + figures.GarbageBytes + s.config.Catalog.Index().Stats().StoredBytes
	for range minRounds + passesOverStore*size/s.config.Sizes.Load().Step {
		if err := ctx.Err(); err != nil {
			return err
		}
		if more, err := s.Round(goal); err != nil || !more {
			return err
		}
	}
	return nil
}

// CatchUp returns, to a writer that finds every memtable full, once one is flushed. It reclaims before it gives up for
// want of room, which what a crash left behind may have taken.
func (s *Scheduler) CatchUp() error {
	err := s.flushIfBehind()
	if !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	_ = s.Reclaim() // if that was not enough, the flush says so
	return s.flushIfBehind()
}

func (s *Scheduler) flushIfBehind() (err error) {
	c := &s.config
	before, next := c.Flusher.Count(), s.attempts.next()
	switch {
	case !c.Commits.Behind():
		return nil
	case next != nil:
		err = next.await()
	default:
		_, err = s.Round(Busy)
	}
	if c.Flusher.Count() > before {
		return nil // the writer can go on, whatever else failed
	}
	return err
}

// Reclaim waits up to this many milliseconds for readers to leave.
const readerWaits = 20

// Reclaim frees what space it can, on behalf of a writer that finds the device full.
func (s *Scheduler) Reclaim() error {
	c := &s.config
	err := c.Sweep()
	// The deletes that free room may be in the active table, which can be rotated only if another may wait.
	_ = s.flushIfBehind() // the rounds below meet its failure again
	if !c.Commits.Behind() {
		c.Commits.Rotate()
	}
	err = errors.Join(err, s.reach(context.Background(), Full))
	// Most readers are gone in a moment, and what they hold is no reason to refuse a write.
	readers := len(c.States.OldReaders())
	for wait := 0; wait < readerWaits && len(c.States.OldReaders()) > 0; wait++ {
		c.Clock.Sleep(time.Millisecond)
	}
	allStayed := readers > 0 && len(c.States.OldReaders()) >= readers
	if err != nil || allStayed {
		return err
	}
	return s.reach(context.Background(), Full)
}

// StoreRepairs stores the parts of the index that were rebuilt in memory, which routine compaction does.
func (s *Scheduler) StoreRepairs(ctx context.Context) error { return s.reach(ctx, Busy) }

// Compact makes the store as small, and as quick to read, as it can be.
func (s *Scheduler) Compact(ctx context.Context) error {
	c := &s.config
	c.Catalog.Index().ForgetDamage()
	c.Commits.Rotate()
	if err := s.reach(ctx, beforeRepacking); err != nil {
		return err
	}
	if err := s.repack(ctx); err != nil {
		return err
	}
	if err := s.reach(ctx, Compacted); err != nil {
		return err
	}
	if reclaimer, ok := c.Gauge.Device().(device.Reclaimer); ok {
		if err := reclaimer.Reclaim(ctx.Done()); err != nil {
			return c.States.OrClosed(err)
		}
		c.Gauge.Refresh()
	}
	return ctx.Err()
}

// repack goes through the index once, and moves the packed values that a scan would find scattered.
func (s *Scheduler) repack(ctx context.Context) error {
	c := &s.config
	end := c.Collector.Repacking()
	defer end()
	for from := []byte{}; from != nil; {
		// A value is held twice until its old pack is collected.
		if c.Gauge.Tight() {
			if err := s.reach(ctx, Full); err != nil || c.Gauge.Tight() {
				return err
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		err := c.Catalog.Job(func() (err error) {
			from, err = c.Collector.RepackStep(from)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ShutDown makes a closed store durable, and leaves it nothing to replay. If only the second fails, and for want of
// room, nothing is lost, and the result is nil.
func (s *Scheduler) ShutDown() error {
	c := &s.config
	return c.Catalog.DoEvenIfClosed(func() error {
		defer c.Commits.Log().Wait()
		defer func() { _ = s.dropSpareMemory() }()
		c.Commits.Rotate()
		if err := c.Commits.Sync(); err != nil {
			return err
		}
		err := s.endEpoch()
		if err == nil {
			c.Gauge.Refresh()
		}
		if errors.Is(err, device.ErrNoSpace) {
			return nil
		}
		return err
	})
}

// endEpoch also folds what one step can, so that reads after the next open start fast. Range tombstones can wait.
func (s *Scheduler) endEpoch() error {
	c := &s.config
	if err := c.Catalog.BeginEpoch(); err != nil {
		return err
	}
	if _, err := c.Flusher.FlushImmutable(); err != nil {
		return err
	}
	// The index of a pending store is also the other store's, and must stay as it is.
	pending := c.Catalog.Family().Pending.Epoch != 0
	if c.Flusher.Count() > 0 && !pending {
		if _, err := c.Flusher.Fold(Idle.Urge); err != nil && !storeerr.IsDamage(err) {
			return err
		}
	}
	return c.Catalog.EndEpoch()
}
