package query

import (
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Nothing is read ahead until a value is asked for. The cursor then runs on to fill a window of entries, whose
// values are fetched together, and the scan steps through the window before it uses the cursor again.

const (
	// MaxPrefetchBytes bounds the values that a scan reads ahead, as values.MaxCommands bounds their number.
	MaxPrefetchBytes = 2 << 20
	// A bound ahead suggests that the range will be read whole, so the first window of such a scan has this many.
	firstBoundedWindow = 4
)

type prefetch struct {
	hint     int
	keysOnly bool
	// The fetcher has the values of the window's entries, except perhaps the last.
	window []index.Entry
	at     int
	// Since the last seek: the steps, and the values fetched past the hint.
	steps, unhinted int

	prefetched, unused uint64
}

// Value reads the value of the current entry, which is valid until the scan moves. It also returns the entry, which
// may have moved.
func (s *Scan) Value(current *index.Entry) (moved *index.Entry, value []byte, err error) {
	if len(s.window) == 0 || s.at >= s.fetcher.Len() {
		s.fillWindow(*current)
		current = &s.window[0]
	}
	v := s.fetcher.Value(s.at)
	if v.Err != nil {
		return current, nil, s.explain(v.Err)
	}
	return current, v.Entry.Value, nil
}

func (s *Scan) fillWindow(first index.Entry) {
	f := &s.fetcher
	s.dropWindow()
	s.window = append(s.window, first)
	f.Reset()
	size := f.Add(&first)
	for n := s.windowLength(); len(s.window) < n && !s.ended && size < MaxPrefetchBytes; {
		e := s.live(s.cursor.Step())
		if e == nil {
			break
		}
		s.window = append(s.window, *e)
		size += f.Add(e)
		if size > MaxPrefetchBytes {
			f.DropLast()
		}
	}
	s.prefetched += uint64(f.Len() - 1)
	f.Run()
}

func (s *Scan) dropWindow() {
	if len(s.window) > 0 {
		s.unused += uint64(max(0, s.fetcher.Len()-s.at-1))
		clear(s.window)
		s.window, s.at = s.window[:0], 0
	}
}

// windowLength returns how many values to fetch, from the current one on.
func (s *Scan) windowLength() int {
	if s.keysOnly || !s.engine.config.Prefetch {
		return 1
	}
	if left := s.hint - s.steps; left > 0 {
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

func (s *Scan) boundedAhead() bool {
	if s.dir == index.Forward {
		return s.bounds.End != nil
	}
	return s.bounds.Start != nil
}
