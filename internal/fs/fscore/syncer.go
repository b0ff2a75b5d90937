package fscore

import (
	"context"
	"sync/atomic"
	"time"
)

// A signal wakes a background goroutine. Raising it never blocks.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// activity tells the syncer of changes. Operations only read its flags, except for the first after each is cleared.
type activity struct {
	began    signal
	unsynced atomic.Bool // something changed since the last background sync
	recent   atomic.Bool // something changed since the syncer last looked
}

func (fs *FS) noteChange() {
	a := &fs.activity
	if !a.recent.Load() {
		a.recent.Store(true)
	}
	if !a.unsynced.Load() && !a.unsynced.Swap(true) {
		a.began.raise()
	}
}

// Linux does not pass sync(2) on to a FUSE server. Options.SyncWhenQuiet narrows the time in which that matters: a
// pause of quietTime brings a sync, on average no more often than every quietSpacing, with bursts of quietBurst.
const (
	quietTime    = 2 * time.Millisecond
	quietSpacing = 200 * time.Millisecond
	quietBurst   = 8
)

// syncLoop makes changes durable unasked, and empties the write buffer when it fills. It sleeps while nothing changes.
func (fs *FS) syncLoop(ctx context.Context) {
	var spentUntil time.Time // quiet syncs have used up their allowance until then
	var failing bool
	for {
		select {
		case <-ctx.Done():
			return
		case <-fs.activity.began:
		}
		if !fs.awaitSyncTime(ctx, spentUntil.Add(-quietBurst*quietSpacing), failing) {
			return
		}
		spentUntil = time.Now().Add(min(max(time.Until(spentUntil), 0), quietBurst*quietSpacing) + quietSpacing)
		fs.reap()
		err := fs.flushAll()
		// Whatever was applied up to here, the batches just above included, is covered by the Sync below.
		fs.activity.unsynced.Store(false)
		if syncErr := fs.store.Sync(); err == nil {
			err = syncErr
		}
		if err != nil && !failing {
			fs.log.Error("cannot store recent writes; they stay in memory and will be tried again", "cause", err)
		}
		if failing = err != nil; failing || fs.hasBacklog() {
			fs.noteChange()
		}
	}
}

func (fs *FS) hasBacklog() bool {
	return fs.garbage.queuedOrphans() > 0 || fs.dirty.bytes.Load() > 0
}

// awaitSyncTime returns true after the sync interval, or at a pause after notBefore, and false if ctx ends first.
func (fs *FS) awaitSyncTime(ctx context.Context, notBefore time.Time, failing bool) bool {
	deadline := time.NewTimer(fs.opts.SyncInterval)
	defer deadline.Stop()
	look := time.NewTimer(max(time.Until(notBefore), quietTime))
	defer look.Stop()
	if !fs.opts.SyncWhenQuiet || failing {
		look.Stop()
	}
	for fs.activity.recent.Store(false); ; {
		select {
		case <-ctx.Done():
			return false
		case <-deadline.C:
			return true
		case <-fs.dirty.filling:
			_ = fs.flushAll() // the sync that follows tries again, and reports
		case <-look.C:
			if !fs.activity.recent.Swap(false) {
				return true
			}
			look.Reset(quietTime)
		}
	}
}
