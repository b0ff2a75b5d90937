package segstore

import (
	"sync"
	"time"
)

// A read that fails may succeed later, so it is not damage. But all who need those bytes wait for them, and a sector can
// stay bad for good. A page is given up once it has failed every time for minutes, on a disk that otherwise works.
const (
	patience    = 5 * time.Minute // also the longest pause between failures that count as one run
	minFailures = 4
	maxBadPages = 256 // more at once are an outage
	pageMask    = ^position(pageSize - 1)
)

// failures is a run of failed reads of one page.
type failures struct {
	first, last time.Time
	count       int
	givenUp     bool
}

type badPages struct {
	mu     sync.Mutex
	runs   map[position]failures
	outage time.Time // when too many pages last failed
}

// noteFailure reports whether the page at a position is given up. It asks diskWorks before it first says so.
func (b *badPages) noteFailure(at position, now time.Time, diskWorks func() bool) (givenUp bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	page := at & pageMask
	run, known := b.runs[page]
	if run.givenUp {
		return true
	}
	if !known && !b.makeRoom(now) {
		b.outage = now
		return false
	}
	if now.Sub(run.last) > patience || !run.first.After(b.outage) {
		run = failures{first: now}
	}
	run.last, run.count = now, run.count+1
	if run.count >= minFailures && now.Sub(run.first) >= patience {
		run = failures{givenUp: diskWorks()}
	}
	b.runs[page] = run
	return run.givenUp
}

// makeRoom forgets the runs that have ended, and reports whether there is room for another.
func (b *badPages) makeRoom(now time.Time) bool {
	if b.runs == nil {
		b.runs = map[position]failures{}
	}
	failing := 0
	for page, run := range b.runs {
		switch {
		case run.givenUp:
		case now.Sub(run.last) > patience:
			delete(b.runs, page)
		default:
			failing++
		}
	}
	return failing < maxBadPages
}

// isGivenUp notes a failed read, and reports whether it is to count as damage.
func (s *Store) isGivenUp(seg *segment, offset int) bool {
	if s.opts.Salvage {
		return true
	}
	return s.resumed && s.badPages.noteFailure(positionOf(seg.number, offset), s.tune.now(), s.dir.works)
}
