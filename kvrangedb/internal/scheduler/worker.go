package scheduler

import (
	"errors"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb/internal/background"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// Tick is how often the worker looks for something to do.
const Tick = 200 * time.Millisecond

// Lengths of time, in ticks.
const (
	// The store is idle after IdleTicks with no commit, and at rest after RestTicks.
	IdleTicks = 2
	RestTicks = int(5 * time.Minute / Tick)
	// After CalmTicks, even a memtable too small to be flushed sooner is.
	CalmTicks = 8
	// A store that is never idle is tidied every TidyTicks.
	TidyTicks = int(30 * time.Second / Tick)
)

// An idle store flushes at once a table whose commits wrote one part in this many of its size.
const worthFlushingShare = 64

// Worker runs the maintenance that nobody asks for.
type Worker struct {
	*Scheduler
	bell *Bell
	// fenced reports whether another writer has the store.
	fenced func() bool
	// hasFlusher is set if flushes have a goroutine of their own. All that follows is that of the jobs.
	hasFlusher bool

	// The commits seen, and the ticks since the last of them and since the last tidying.
	commits          uint64
	quiet, sinceTidy int
	// owed is the goal that is not reached yet, if any.
	owed *Goal
	// The old readers that there were after the last round. When some leave, what they held can go.
	readers int
	// nextReorder is the earliest time for the next step of reordering.
	nextReorder time.Time
}

// NewWorker returns a worker that owes nothing.
func (s *Scheduler) NewWorker(bell *Bell, fenced func() bool) *Worker {
	return &Worker{Scheduler: s, bell: bell, fenced: fenced}
}

func (w *Worker) keepRunningJobs(group *background.Group) {
	ticker := time.NewTicker(Tick)
	defer ticker.Stop()
	var backoff background.Backoff
	for {
		var err error
		select {
		case <-group.Stopping():
			return
		case <-w.bell.rung:
			w.onBell()
		case <-ticker.C:
			w.onTick()
			err = w.reorder()
		}
		if err := errors.Join(err, w.pay()); err != nil {
			group.Report("maintenance", err)
			group.Wait(&backoff)
		} else {
			backoff = background.Backoff{}
		}
	}
}

// RunOneTick does, without waiting, what a started worker does from one tick to the next.
func (w *Worker) RunOneTick() error {
	w.onTick()
	if err := w.reorder(); err != nil {
		return err
	}
	for {
		if err := w.pay(); err != nil {
			return err
		}
		if rung, rotated := hasRung(w.bell.rung), hasRung(w.bell.rotated); !rung && !rotated {
			return nil
		}
		w.onBell()
	}
}

func (w *Worker) owe(goal *Goal) {
	if w.owed == nil || goal.Urge > w.owed.Urge {
		w.owed = goal
	}
}

func (w *Worker) onBell() {
	if w.bell.tombstonesAreCostly() {
		w.config.Commits.RotateIf(func(t commit.Contents) bool { return t.Deletes > 0 })
		w.bell.skipped.Store(0)
	}
	w.owe(&Busy)
}

func (w *Worker) onTick() {
	c := &w.config
	w.updateDebt() // the device frees its garbage by itself
	w.quiet++
	w.sinceTidy++
	if commits := c.Commits.Counts().Commits; commits != w.commits {
		w.commits, w.quiet = commits, 0
		// What was owed to a pause is not owed to a busy store, but a tidying gets its first ticks.
		if w.owed != nil && w.sinceTidy > IdleTicks {
			w.owed = &Busy
		}
	}
	readers := len(c.States.OldReaders())
	readersLeft, wasWritten := readers < w.readers, w.commits > 0
	w.readers = readers
	switch {
	case w.quiet == CalmTicks && wasWritten:
		// A few small overwrites can still hide large values.
		c.Commits.RotateIf(hasCommits)
		w.owe(&Idle)
	case w.quiet == RestTicks:
		c.Catalog.Index().ForgetDamage()
		c.Commits.Rotate()
		w.owe(&Rest)
	case w.quiet == IdleTicks && wasWritten:
		c.Commits.RotateIf(w.mayHideGarbage)
		w.owe(&Idle)
	case w.quiet < IdleTicks && w.sinceTidy >= TidyTicks:
		c.Commits.RotateIf(hasCommits)
		w.owe(&Tidy)
		w.sinceTidy = 0
	case w.quiet == IdleTicks, w.quiet > IdleTicks && readersLeft:
		w.owe(&Tidy)
	case readersLeft:
		w.owe(&Busy)
	}
}

func hasCommits(t commit.Contents) bool { return t.LogBytes > 0 }

// mayHideGarbage picks tables worth a flush, since only that shows what their commits have made garbage.
func (w *Worker) mayHideGarbage(t commit.Contents) bool {
	return t.Deletes > 0 || t.LogBytes+t.HomeBytes >= int64(w.config.Sizes.Load().Memtable)/worthFlushingShare
}

// pay runs one round of what is owed, and sees to it that the next follows.
func (w *Worker) pay() error {
	if w.owed == nil || w.fenced() {
		return nil
	}
	c, run := &w.config, w.Round
	// The other goals follow a rotation of the worker's own, and must find that table flushed.
	if w.hasFlusher && w.owed == &Busy {
		run = w.RunJobs
	}
	more, err := run(*w.owed)
	switch {
	case more:
		w.bell.Ring()
	case err == nil && !c.Collector.Waiting():
		w.owed = nil
	}
	w.readers = len(c.States.OldReaders())
	if w.readers == 0 && c.Catalog.HasTrash() {
		w.readers = 1 // makes the next tick look again at trash that a reader held just now
	}
	return err
}
