package query

import (
	"bytes"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// ScanOptions bounds a scan, and tells it what to expect. The slices are copied.
type ScanOptions struct {
	Bounds index.Range
	// Prefix narrows the bounds to the keys that start with it.
	Prefix []byte
	// Length is how many entries the caller expects to visit after each seek, or 0.
	Length int
	// KeysOnly reads no value ahead, and Uncached reads values past the cache, and is no reason to reorder them.
	KeysOnly, Uncached bool
}

// Scan walks the live entries of a moment within bounds, and reads their values on request. It is for one goroutine.
// An entry that it returns is valid until its next call; nil means the end, or an error.
type Scan struct {
	*reader
	// Every step asks the states whether the store is closed, so they are near at hand.
	states *readstate.States

	bounds    index.Range
	boundsBuf []byte

	indexed index.Scanner
	overlay memtable.Overlay
	cursor  index.Cursor
	dir     index.Direction
	// unbounded is set if no bound lies in that direction.
	unbounded bool
	// ended is set once the cursor has run out, with err if it failed.
	ended bool
	err   error

	prefetch
	leg   leg
	seeks uint64
	// skipped counts the tombstones that Config.Skipped has not heard of yet.
	skipped int
}

var scans = sync.Pool{New: func() any { return newScan() }}

// OpenScan returns a scan that stands at no entry.
func OpenScan(from Source, opts ScanOptions) (*Scan, error) {
	s := scans.Get().(*Scan)
	if err := s.open(from, values.Options{Memory: values.Reused, Scanning: true, Uncached: opts.Uncached}); err != nil {
		scans.Put(s)
		return nil, err
	}
	s.states, s.hint, s.keysOnly = s.engine.config.States, opts.Length, opts.KeysOnly
	if !opts.Uncached {
		s.leg.inbox = s.engine.config.Scattered
	}
	s.setBounds(opts.Bounds, opts.Prefix)
	s.indexed = s.moment.State().Index.Scan(s.bounds, &s.tally, s.indexed)
	s.cursor = s.own.over(s.overlay.Open(s.moment.Tables(), s.indexed))
	return s, nil
}

func (s *Scan) setBounds(bounds index.Range, prefix []byte) {
	buf := slices.Grow(s.boundsBuf[:0], 1+len(bounds.Start)+len(bounds.End)+2*len(prefix))
	hold := func(b []byte) []byte {
		if b == nil {
			return nil
		}
		buf = append(buf, b...)
		return buf[len(buf)-len(b):]
	}
	s.bounds = index.Range{Start: hold(bounds.Start), End: hold(bounds.End)}
	if len(prefix) > 0 {
		prefixed := index.Range{Start: hold(prefix)}
		n := len(prefix)
		for n > 0 && prefix[n-1] == 0xFF {
			n--
		}
		if n > 0 {
			prefixed.End = hold(prefix[:n])
			prefixed.End[n-1]++
		}
		s.bounds = s.bounds.Intersect(prefixed)
	}
	s.boundsBuf = buf
}

// Close releases the scan, which must not be used again.
func (s *Scan) Close() {
	s.dropWindow()
	s.grants.release()
	s.endLeg()
	s.leg = leg{}
	s.reportSkipped()
	m := s.meters()
	add(&m.seeks, s.seeks)
	add(&m.prefetched, s.prefetched)
	add(&m.unused, s.unused)
	s.overlay.Close()
	s.indexed.Close()
	s.states, s.cursor, s.err, s.seeks, s.prefetched, s.unused = nil, nil, nil, 0, 0, 0
	s.close()
	scans.Put(s)
}

// StoreClosed reports whether the store was closed under the scan.
func (s *Scan) StoreClosed() bool { return s.states.Closed() }

// Direction returns that of the last Seek.
func (s *Scan) Direction() index.Direction { return s.dir }

// KeysOnly returns the option of that name.
func (s *Scan) KeysOnly() bool { return s.keysOnly }

// Err returns the error that ended the scan, if one did.
func (s *Scan) Err() error { return s.err }

// Seek goes to the first live entry at or after key, or backward to the last before it. Nil is the far end.
func (s *Scan) Seek(key []byte, dir index.Direction) *index.Entry {
	s.dropWindow()
	s.endLeg()
	s.dir, s.ended, s.err, s.steps, s.fetched, s.unhinted = dir, false, nil, 0, 0, 0
	s.seeks++
	s.unbounded = !s.boundedAhead()
	ahead := s.bounds
	if dir == index.Forward {
		ahead = ahead.Intersect(index.Range{Start: key})
		key = ahead.Start
	} else {
		ahead = ahead.Intersect(index.Range{End: key})
		key = ahead.End
	}
	if ahead.Empty() {
		s.ended = true
		return nil
	}
	return s.live(s.cursor.Seek(key, dir))
}

// Step goes to the next live entry in the direction of the last Seek.
func (s *Scan) Step() *index.Entry {
	s.steps++
	if len(s.window) > 0 {
		if s.at+1 < len(s.window) {
			s.at++
			return &s.window[s.at]
		}
		if e := s.leaveWindow(); e != nil {
			return e
		}
	}
	if s.ended {
		return nil
	}
	return s.live(s.cursor.Step())
}

const (
	// A long scan reports its tombstones whenever it has met this many.
	skippedPerReport = 4096
	// A jump over a deleted range is a seek, and costs about as much as this many steps.
	stepsPerJump = 16
)

// live goes on from e, where the cursor is, to an entry that is no tombstone.
func (s *Scan) live(e *index.Entry) *index.Entry {
	if e != nil && s.unbounded && e.Flags&index.Deleted == 0 {
		return e
	}
	return s.liveWithinBounds(e)
}

func (s *Scan) liveWithinBounds(e *index.Entry) *index.Entry {
	for ; e != nil; e = s.cursor.Step() {
		if s.dir == index.Forward {
			if s.bounds.End != nil && bytes.Compare(e.Key, s.bounds.End) >= 0 {
				break
			}
		} else if bytes.Compare(e.Key, s.bounds.Start) < 0 {
			break
		}
		if e.Flags&index.Deleted == 0 {
			return e
		}
		s.skipped++
		if s.skipped >= skippedPerReport {
			s.reportSkipped()
		}
	}
	s.ended = true
	if e == nil {
		s.err = s.explain(s.cursor.Err())
	}
	return nil
}

func (s *Scan) reportSkipped() {
	if steps := s.skipped + stepsPerJump*s.overlay.Jumps; steps > 0 {
		s.meters().skipped.Add(uint64(steps))
		s.engine.config.Skipped(steps)
		s.skipped, s.overlay.Jumps = 0, 0
	}
}
