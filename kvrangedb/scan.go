package kvrangedb

import (
	"bytes"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// maxPrefetchBytes bounds the values that an iterator reads ahead, as maxCommands bounds their number.
const maxPrefetchBytes = 2 << 20

// scan is the working part of an iterator: the live entries of a view within bounds, and their values.
//
// Nothing is read ahead until a value is asked for. The cursor then runs on to fill a window of entries, whose
// values are fetched together, and the scan steps through the window before it uses the cursor again.
type scan struct {
	*reader
	bounds   lsm.Range
	hint     int
	keysOnly bool
	// uncached reads values past the value cache.
	uncached bool

	index   lsm.Scanner
	overlay memtable.Overlay
	cursor  lsm.Cursor
	dir     lsm.Direction
	// ended is set once the cursor has run out, with err if it failed.
	ended bool
	err   error

	// The fetcher has the values of the window's entries, except perhaps the last.
	window []lsm.Entry
	at     int
	// Since the last seek: the steps, and the values fetched past the hint.
	steps, unhinted int

	seeks, prefetched, unused uint64
	skipped                   int
	boundsBuf                 []byte
}

var scans = sync.Pool{New: func() any { return &scan{reader: newReader()} }}

func openScan(from source, opts *IterOptions) (*scan, error) {
	s := scans.Get().(*scan)
	if err := from.attach(s.reader); err != nil {
		return nil, err
	}
	if opts == nil {
		opts = new(IterOptions)
	}
	s.hint, s.keysOnly, s.uncached = opts.ScanLength, opts.KeysOnly, false
	s.setBounds(opts)
	s.index.Open(s.state.index, s.bounds, &s.tally)
	s.cursor = s.own.over(s.overlay.Open(s.tables, &s.index))
	s.useArena()
	s.fetcher.keep, s.fetcher.keptID = true, record.ID{}
	return s, nil
}

func (s *scan) setBounds(opts *IterOptions) {
	buf := slices.Grow(s.boundsBuf[:0], 1+len(opts.LowerBound)+len(opts.UpperBound)+2*len(opts.Prefix))
	hold := func(b []byte) []byte {
		if b == nil {
			return nil
		}
		buf = append(buf, b...)
		return buf[len(buf)-len(b):]
	}
	s.bounds = lsm.Range{Start: hold(opts.LowerBound), End: hold(opts.UpperBound)}
	if len(opts.Prefix) > 0 {
		prefixed := lsm.Range{Start: hold(opts.Prefix)}
		n := len(opts.Prefix)
		for n > 0 && opts.Prefix[n-1] == 0xFF {
			n--
		}
		if n > 0 {
			prefixed.End = hold(opts.Prefix[:n])
			prefixed.End[n-1]++
		}
		s.bounds = s.bounds.Intersect(prefixed)
	}
	s.boundsBuf = buf
}

func (s *scan) close() {
	s.dropWindow()
	s.noteSkipped()
	s.db.meters.stripes[s.ownStripe].addScan(s)
	s.overlay.Close()
	s.index.Close()
	s.cursor, s.err = nil, nil
	s.detach()
	scans.Put(s)
}

// seek goes to the first live entry at or after key, or backward to the last before it. Nil is the far end.
func (s *scan) seek(key []byte, dir lsm.Direction) *lsm.Entry {
	s.dropWindow()
	s.dir, s.ended, s.err, s.steps, s.unhinted = dir, false, nil, 0, 0
	s.seeks++
	ahead := s.bounds
	if dir == lsm.Forward {
		ahead = ahead.Intersect(lsm.Range{Start: key})
		key = ahead.Start
	} else {
		ahead = ahead.Intersect(lsm.Range{End: key})
		key = ahead.End
	}
	if ahead.Empty() {
		s.ended = true
		return nil
	}
	return s.live(s.cursor.Seek(key, dir))
}

// live goes on from e, where the cursor is, to an entry that is no tombstone.
func (s *scan) live(e *lsm.Entry) *lsm.Entry {
	for ; e != nil; e = s.cursor.Step() {
		if s.dir == lsm.Forward {
			if s.bounds.End != nil && bytes.Compare(e.Key, s.bounds.End) >= 0 {
				break
			}
		} else if bytes.Compare(e.Key, s.bounds.Start) < 0 {
			break
		}
		if e.Flags&lsm.Deleted == 0 {
			return e
		}
		if s.skipped++; s.skipped >= 1<<12 {
			s.noteSkipped()
		}
	}
	if s.ended = true; e == nil {
		s.err = s.explain(s.cursor.Err())
	}
	return nil
}

func (s *scan) noteSkipped() {
	// A jump over a deleted range is a seek, and costs about as much as this many steps.
	const jumpCost = 16
	if n := s.skipped + jumpCost*s.overlay.Jumps; n > 0 {
		s.db.noteSkipped(n)
		s.skipped, s.overlay.Jumps = 0, 0
	}
}

func (s *scan) step() *lsm.Entry {
	s.steps++
	if len(s.window) > 0 {
		if s.at+1 < len(s.window) {
			s.at++
			return &s.window[s.at]
		}
		s.dropWindow()
	}
	if s.ended {
		return nil
	}
	return s.live(s.cursor.Step())
}

func (s *scan) dropWindow() {
	if len(s.window) > 0 {
		s.unused += uint64(max(0, len(s.fetcher.wants)-s.at-1))
		clear(s.window)
		s.window, s.at = s.window[:0], 0
	}
}

// value returns the fetched value of the current entry, and the entry, which may have moved into the window.
func (s *scan) value(current *lsm.Entry) (*lsm.Entry, *want) {
	f := &s.fetcher
	if len(s.window) > 0 && s.at < len(f.wants) {
		return current, &f.wants[s.at]
	}
	first := *current
	s.dropWindow()
	s.window = append(s.window, first)
	if f.begin(s.db, s.state); s.uncached {
		f.cache = nil
	}
	size := f.add(&first)
	for n := s.windowLength(); len(s.window) < n && !s.ended && size < maxPrefetchBytes; {
		e := s.live(s.cursor.Step())
		if e == nil {
			break
		}
		s.window = append(s.window, *e)
		if size += f.add(e); size > maxPrefetchBytes {
			f.dropLast()
		}
	}
	s.prefetched += uint64(len(f.wants) - 1)
	f.run()
	return &s.window[0], &f.wants[0]
}

// windowLength returns how many values to fetch, from the current one on.
func (s *scan) windowLength() int {
	if s.keysOnly || s.db.opts.DisablePrefetch {
		return 1
	}
	if left := s.hint - s.steps; left > 0 {
		return min(left, maxCommands)
	}
	// Doubling wastes at most as many reads as were used. A bound ahead suggests that the range will be read whole.
	n := max(1, s.unhinted)
	if s.hint <= 0 && (s.dir == lsm.Forward && s.bounds.End != nil || s.dir == lsm.Backward && s.bounds.Start != nil) {
		n = max(n, 4)
	}
	n = min(n, maxCommands)
	s.unhinted += n
	return n
}
