package query

import (
	"runtime"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Nothing is read ahead until a value is asked for. The cursor then runs on to fill a window of entries, whose
// values are fetched together, and the scan steps through the window before it uses the cursor again.
//
// If a full window had to wait for the device and the scan looks like going on, the cursor fills the next window at
// once, and a goroutine fetches that while the caller uses this one.

const (
	// MaxPrefetchBytes bounds the values of a window, as values.MaxCommands bounds their number.
	MaxPrefetchBytes = 2 << 20
	// A bound ahead suggests that the range will be read whole, so the first window of such a scan has this many.
	firstBoundedWindow = 4
	// A scan is expected to read so many times the values that it has read: more if nothing ahead will stop it.
	boundedOutlook, unboundedOutlook = 4, 16
)

type prefetch struct {
	hint     int
	keysOnly bool
	// The fetcher has the values of the window's entries, except perhaps the last, which did not fit.
	window []index.Entry
	at     int
	// next is the window after that, if ahead was started.
	next  []index.Entry
	ahead values.Ahead
	// wantNext is set while the next window is worth starting, and has not been.
	wantNext bool
	// Since the last seek: the steps, the values fetched, and those of them past the hint.
	steps, fetched, unhinted int
	// The grants are apart from the scan, so that they can be given back if it is dropped without Close.
	grants *grants

	prefetched, unused uint64
}

func newScan() *Scan {
	s := &Scan{reader: newReader()}
	s.grants = new(grants)
	runtime.AddCleanup(s, (*grants).release, s.grants)
	return s
}

// Value reads the value of the current entry, which is valid until the scan moves. It also returns the entry, which
// may have moved.
func (s *Scan) Value(current *index.Entry) (moved *index.Entry, value []byte, err error) {
	if len(s.window) == 0 || s.at >= s.fetcher.Len() {
		s.fillWindow(*current)
		current = &s.window[0]
	}
	if s.wantNext {
		s.startNext()
	}
	v := s.fetcher.Value(s.at)
	if v.Err != nil {
		return current, nil, s.explain(v.Err)
	}
	return current, v.Entry.Value, nil
}

func (s *Scan) fillWindow(first index.Entry) {
	f, throttle := &s.fetcher, &s.engine.throttle
	s.dropWindow()
	f.Reset()
	more, taken := throttle.takeReads(s.windowLength(s.steps) - 1)
	s.window = s.gather(append(s.window, first), more, f, &s.grants.current)
	s.prefetched += uint64(f.Len() - 1)
	f.Run()
	throttle.giveBackReads(taken)
	s.arrived()
}

// gather adds up to so many more entries to a window of one, and asks f for their values as far as they fit.
func (s *Scan) gather(window []index.Entry, more int, f *values.Fetcher, room *grant) []index.Entry {
	for size := f.Add(&window[0]); len(window) <= more && !s.ended && size < MaxPrefetchBytes; {
		e := s.live(s.cursor.Step())
		if e == nil {
			break
		}
		window = append(window, *e)
		size += f.Add(e)
		if !room.covers(size) && !room.grow(&s.engine.throttle, size) {
			f.DropLast()
			break
		}
	}
	s.fetched += f.Len()
	f.Expect(s.outlook())
	// A hint of 1 is mostly a way to ask for no prefetch.
	if s.ended || s.fetched == s.hint && s.hint > 1 {
		f.ExpectNoMore()
	}
	return window
}

// arrived decides, of a window whose values have just come, whether to fetch the next one early.
func (s *Scan) arrived() {
	f := &s.fetcher
	s.extendLeg()
	if len(s.window) > 1 {
		s.engine.throttle.noteWaited(f.Waited())
	}
	full := f.Len() == values.MaxCommands || f.Len() < len(s.window)
	goesOn := s.unhinted > 0 || s.hint > s.steps+f.Len()
	s.wantNext = f.Waited() && full && goesOn
}

// startNext moves the cursor over the next window, and starts to fetch that if the throttle allows.
func (s *Scan) startNext() {
	s.wantNext = false
	throttle, last := &s.engine.throttle, len(s.window)-1
	if s.fetcher.Len() > last {
		if s.ended {
			return
		}
		e := s.live(s.cursor.Step())
		if e == nil {
			return
		}
		s.window, last = append(s.window, *e), last+1
	}
	first := s.window[last]
	size := int(values.Weigh(&first))
	if room := &s.grants.next; !room.covers(size) && !room.grow(throttle, size) {
		return
	}
	reads, taken := throttle.takeReads(s.windowLength(s.steps - s.at + last))
	if reads == 0 {
		return
	}
	s.window[last], s.window = index.Entry{}, s.window[:last]
	s.ahead.Begin(&s.fetcher)
	s.next = s.gather(append(s.next, first), reads-1, &s.ahead.Fetcher, &s.grants.next)
	s.prefetched += uint64(s.ahead.Len())
	s.ahead.Start(func() { throttle.giveBackReads(taken) })
}

// leaveWindow is the step from a window's last entry. It returns the first of the next window, or nil if there is none.
func (s *Scan) leaveWindow() *index.Entry {
	if !s.ahead.Started() {
		s.dropWindow()
		return nil
	}
	s.enterNext()
	s.arrived()
	return &s.window[0]
}

func (s *Scan) enterNext() {
	s.unused += uint64(max(0, s.fetcher.Len()-s.at-1))
	s.ahead.Finish(&s.fetcher)
	clear(s.window)
	s.window, s.next, s.at = s.next, s.window[:0], 0
	s.grants.current, s.grants.next = s.grants.next, s.grants.current
}

// dropWindow forgets all that was read ahead. It waits for a fetch in the background, which needs the scan's moment.
func (s *Scan) dropWindow() {
	if s.ahead.Started() {
		s.enterNext()
		s.unused++
	}
	if len(s.window) > 0 {
		s.unused += uint64(max(0, s.fetcher.Len()-s.at-1))
		clear(s.window)
		s.window, s.at, s.wantNext = s.window[:0], 0, false
	}
}

// windowLength returns how many values to fetch, from the entry that is so many steps after the seek.
func (s *Scan) windowLength(steps int) int {
	if s.keysOnly || !s.engine.config.Prefetch {
		return 1
	}
	if left := s.hint - steps; left > 0 {
		return min(left, values.MaxCommands)
	}
	// Doubling wastes at most as many reads as were used.
	n := max(1, s.unhinted)
	if s.hint <= 0 && s.boundedAhead() {
		n = max(n, firstBoundedWindow)
	}
	n = min(n, values.MaxCommands)
	s.unhinted += n
	return n
}

// outlook guesses how many more values the scan will read. A hint only lowers that, since many mean "to the end".
func (s *Scan) outlook() int {
	if s.fetched <= values.MaxCommands {
		return 0
	}
	n := s.fetched * unboundedOutlook
	if s.boundedAhead() {
		n = s.fetched * boundedOutlook
	}
	if s.unhinted == 0 && s.hint > 0 {
		n = min(n, s.hint-s.fetched)
	}
	return n
}

func (s *Scan) boundedAhead() bool {
	if s.dir == index.Forward {
		return s.bounds.End != nil
	}
	return s.bounds.Start != nil
}
