package commitlog

import "time"

// A commit that nobody syncs waits in the open pack, and then perhaps in the device's buffer, and both die with the
// process. To write it out is to move it on to the kernel or the drive, which is far cheaper than a flush.

// WriteOutAge is how long a commit may stay in the process. The rest of the promised 20 ms is for the timer and the
// write. Each write-out may end a pack early, so a shorter time would cost a trickle of commits more records.
const WriteOutAge = 15 * time.Millisecond

// ages is how long commits have waited to be written out. It is under the commit lock.
type ages struct {
	// oldest is when the first pack was opened that is not written out, or zero if there is none.
	oldest time.Time
	// newest is when the last pack was opened.
	newest time.Time
}

// noteOpened needs the commit lock.
func (l *Log) noteOpened() {
	l.ages.newest = l.Clock.Now()
	if l.ages.oldest.IsZero() {
		l.ages.oldest = l.ages.newest
		nudge(l.aging, struct{}{})
	}
}

// KeepWritingOut writes commits out as they reach WriteOutAge, until stop is closed. It sleeps while there are none.
func (l *Log) KeepWritingOut(stop <-chan struct{}) {
	timer := time.NewTimer(WriteOutAge)
	defer timer.Stop()
	for {
		select {
		case <-stop:
			return
		case <-l.aging:
		case <-timer.C:
		}
		if wait, more := l.WriteOut(); more {
			timer.Reset(wait)
		}
	}
}

// WriteOut writes out the commits if the oldest is due, and returns how long it is until the next is, if there is one.
// After a failure they stay where they are, and the next Sync tries again and reports it.
func (l *Log) WriteOut() (wait time.Duration, more bool) {
	l.CommitLock.Lock()
	now := l.Clock.Now()
	isDue := func(since time.Time) bool { return !since.IsZero() && now.Sub(since) >= WriteOutAge }
	due := isDue(l.ages.oldest)
	// A young pack stays open, so no pack is cut short while commits come fast enough to fill them.
	if isDue(l.ages.newest) {
		l.writer.Seal()
	}
	end := l.End()
	switch {
	case due && l.writer.IsOpen():
		l.ages.oldest = l.ages.newest
		end--
	case due:
		l.ages.oldest = time.Time{}
	}
	next := l.ages.oldest
	l.CommitLock.Unlock()

	switch {
	case !due || l.Durable() >= end:
	case l.Buffer == nil:
		l.Pump()
	case l.drain(end) == nil:
		_ = l.Buffer.WriteOut()
	}
	return next.Add(WriteOutAge).Sub(l.Clock.Now()), !next.IsZero()
}
