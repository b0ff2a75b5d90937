package kvrangedb

import (
	"errors"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

const (
	// tick is how often the log is synced, and the worker looks for something to do.
	tick = 200 * time.Millisecond
	// The store is idle after this many ticks with no commit, and at rest after this many.
	idleTicks = 2
	restTicks = int(5 * time.Minute / tick)
	// After this many, even a memtable too small to be flushed sooner is.
	calmTicks = 8
	// A store that is never idle is tidied this often.
	tidyTicks = int(30 * time.Second / tick)
	// Work that failed is tried again after this long, doubling up to a minute.
	firstRetry = 500 * time.Millisecond
)

func (db *DB) startBackground() {
	if db.replica != nil {
		db.background.Go(db.follow)
	}
	if db.log == nil {
		return
	}
	if db.super.Shared {
		db.background.Go(db.keepLease)
	}
	db.background.Go(db.syncPeriodically)
	db.background.Go((&worker{db: db}).run)
	db.background.Go(db.sweepUntilDone)
	db.wakeWorker()
}

func (db *DB) wakeWorker() {
	select {
	case db.wake <- struct{}{}:
	default:
	}
}

// sleep waits for d, and reports whether the store is still open.
func (db *DB) sleep(d time.Duration) bool {
	select {
	case <-db.stop:
		return false
	case <-time.After(d):
		return true
	}
}

// report logs a failure in the background, and keeps it for Stats.
func (db *DB) report(what string, err error) {
	// The error may be that of a relative which this store had open.
	if errors.Is(err, ErrFenced) {
		if superseded, _ := manifest.Superseded(db.dev, db.store, db.epoch); superseded {
			db.tenure.fenced.Store(true)
		}
	}
	if err != nil && !errors.Is(err, ErrClosed) {
		db.meters.failures.Add(1)
		db.meters.lastFailure.Store(&err)
		db.opts.Logger.Error(what+" failed, and will be tried again", "error", err)
	}
}

func (db *DB) syncPeriodically() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-db.stop:
			return
		case <-ticker.C:
		}
		err := db.syncLog()
		if !failing {
			db.report("syncing the log", err)
		}
		failing = err != nil
	}
}

func (db *DB) sweepUntilDone() {
	for retry := firstRetry; ; retry = min(2*retry, time.Minute) {
		err := db.sweep()
		if db.report("sweeping up after a crash", err); err == nil || !db.sleep(retry) {
			return
		}
	}
}

// noteSkipped hears that a scan stepped over n tombstones. Once those in the memtable have cost about as much as a
// flush does, the worker flushes it.
func (db *DB) noteSkipped(n int) {
	if limit := db.skipLimit(); db.meters.skipped.Load() < limit && db.meters.skipped.Add(int64(n)) >= limit {
		db.wakeWorker()
	}
}

func (db *DB) skipLimit() int64 { return int64(db.sizes.memtableEntries) }

// worker decides when maintenance runs, and to what goal.
type worker struct {
	db *DB
	// The commits seen, and the ticks since the last of them and since the last tidying.
	commits          uint64
	quiet, sinceTidy int
	// owed is the goal that is not reached yet, if any.
	owed *goal
	// The old readers that there were after the last round. When some leave, what they held can go.
	readers int
}

func (w *worker) run() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for retry := firstRetry; ; {
		select {
		case <-w.db.stop:
			return
		case <-w.db.wake:
			if w.db.meters.skipped.Load() >= w.db.skipLimit() {
				w.sealIf(func(t *table) bool { return t.deletes > 0 })
				w.db.meters.skipped.Store(0)
			}
			w.owe(&busyGoal)
		case <-ticker.C:
			w.onTick()
		}
		err := w.pay()
		if w.db.report("maintenance", err); err == nil {
			retry = firstRetry
		} else if w.db.sleep(retry) {
			retry = min(2*retry, time.Minute)
		}
	}
}

func (w *worker) owe(g *goal) {
	if w.owed == nil || g.urge > w.owed.urge {
		w.owed = g
	}
}

func (w *worker) onTick() {
	db := w.db
	w.quiet, w.sinceTidy = w.quiet+1, w.sinceTidy+1
	now := db.activity()
	if now.commits != w.commits {
		w.commits, w.quiet = now.commits, 0
		if w.owed != nil && w.sinceTidy > idleTicks {
			w.owed = &busyGoal
		}
	}
	// Only a flush shows what a table's commits have made garbage.
	mayHideGarbage := func(t *table) bool { return t.deletes > 0 || t.logBytes+t.homeBytes >= int64(db.sizes.memtable)/64 }
	// A few small overwrites can still hide large values.
	hasCommits := func(t *table) bool { return t.logBytes > 0 }
	switch {
	case w.quiet == calmTicks && w.commits > 0:
		w.sealIf(hasCommits)
		w.owe(&idleGoal)
	case w.quiet == restTicks:
		db.current.Load().index.ForgetDamage()
		db.sealActive()
		w.owe(&restGoal)
	case w.quiet == idleTicks && w.commits > 0:
		w.sealIf(mayHideGarbage)
		w.owe(&idleGoal)
	case w.quiet < idleTicks && w.sinceTidy >= tidyTicks:
		w.sealIf(hasCommits)
		w.owe(&tidyGoal)
		w.sinceTidy = 0
	case w.quiet == idleTicks, w.quiet > idleTicks && now.oldReaders < w.readers:
		w.owe(&tidyGoal)
	case now.oldReaders < w.readers:
		w.owe(&busyGoal)
	}
	w.readers = now.oldReaders
}

func (w *worker) sealIf(worthIt func(*table) bool) {
	c := &w.db.commits
	c.mu.Lock()
	// A seal would use up the history that open transactions are checked against.
	seal := worthIt(c.active) && len(c.sealed) < maxHistory/2 && len(w.db.current.Load().tables) <= maxSealed
	c.mu.Unlock()
	if seal {
		w.db.sealActive()
	}
}

// pay runs one round of what is owed, and sees to it that the next follows.
func (w *worker) pay() error {
	if w.owed == nil || w.db.tenure.fenced.Load() {
		return nil
	}
	db := w.db
	return db.maintain(func() error {
		more, err := db.round(*w.owed)
		switch {
		case more:
			db.wakeWorker()
		case err == nil && !db.work.pace.waiting:
			w.owed = nil
		}
		// Counting one more makes the next tick look again at trash that a reader held just now.
		if w.readers = len(db.oldReaders()); w.readers == 0 && len(db.work.trash) > 0 {
			w.readers++
		}
		return err
	})
}
