package segstore

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

const (
	segmentHeaderSize = envelopeSize + 4
	maxSegmentSize    = 64 << 20 // what a location can address
	maxFileSize       = maxSegmentSize - endSize - alignment
	maxSegments       = 60_000 // within a location's 16 bits, and Linux's default limit on mappings
)

// segment is one file of the log.
type segment struct {
	number uint32 // its place in the log
	index  int    // its name in a location, which is used again once the segment is gone
	base   int64  // the stream position of its first byte, if this process has appended to it

	// data is set before written first rises, and is nil if the file is missing. For a segment that can grow it has
	// maxSegmentSize bytes, of which those past size are unmapped once the end record is written.
	data    []byte
	mapping vfs.Mapping
	written atomic.Int64 // the bytes that have left the ring; changed under Store.mu
	file    atomic.Pointer[vfs.File]
	retired atomic.Bool
	unmap   sync.Once
	_       [64]byte
	pins    [cpu.Stripes]struct {
		count atomic.Int32
		_     [60]byte
	}

	readers readers

	// lastRoster is set if the file could not be given an ending. The segment then ends where this roster does.
	lastRoster *roster

	// Under Store.mu:
	size, live, tombstones int  // bytes: all, of records that the table points at, and of tombstones
	framing                int  // bytes of rosters and padding
	finished               bool // it takes no more records
	damaged                bool // it has unreadable tombstones, so it must be the oldest with garbage before it can go
	// Reclaiming has failed to read it so many times, and leaves it alone until that round of upkeep.
	readFailures, retryRound int
}

// garbage is the bytes of dead records and tombstones.
func (seg *segment) garbage() int {
	framing := segmentHeaderSize + seg.framing
	if seg.finished {
		framing += endSize
	}
	return max(0, seg.size-framing-seg.live)
}

func (seg *segment) dead() int { return max(0, seg.garbage()-seg.tombstones) }

func (seg *segment) end() position { return positionOf(seg.number, seg.size) }

// mapFile replaces any earlier mapping, which nobody may be reading.
func (seg *segment) mapFile(f vfs.File, length int) error {
	mapping, err := f.Map(length)
	if err != nil {
		return err
	}
	if seg.mapping != nil {
		seg.mapping.Unmap()
	}
	seg.mapping, seg.data = mapping, mapping.Bytes()
	return nil
}

// openFile returns nil unless the segment is being written.
func (seg *segment) openFile() vfs.File {
	if f := seg.file.Load(); f != nil {
		return *f
	}
	return nil
}

func (seg *segment) closeFile() error {
	if f := seg.file.Swap(nil); f != nil {
		return (*f).Close()
	}
	return nil
}

// pin keeps the segment mapped until unpin, unless it is already retired.
func (seg *segment) pin(stripe int) bool {
	seg.pins[stripe].count.Add(1)
	if seg.retired.Load() {
		seg.unpin(stripe)
		return false
	}
	return true
}

func (seg *segment) unpin(stripe int) {
	seg.pins[stripe].count.Add(-1)
	if seg.retired.Load() {
		go seg.retire() // unmapping can take milliseconds
	}
}

// retire unmaps the segment, or leaves that to its last reader.
func (seg *segment) retire() {
	seg.retired.Store(true)
	for i := range seg.pins {
		if seg.pins[i].count.Load() != 0 {
			return
		}
	}
	seg.unmap.Do(func() {
		if seg.mapping != nil {
			seg.mapping.Unmap()
		}
	})
}

// addSegment makes seg the newest segment. It needs mu.
func (s *Store) addSegment(seg *segment) {
	byIndex := slices.Clone(*s.byIndex.Load())
	if seg.index = slices.Index(byIndex, nil); seg.index < 0 {
		seg.index, byIndex = len(byIndex), append(byIndex, nil)
	}
	byIndex[seg.index] = seg
	s.byIndex.Store(&byIndex)
	s.segments = append(s.segments, seg)
}

// dropSegment forgets a segment at which no slot points. It needs mu.
func (s *Store) dropSegment(seg *segment) {
	byIndex := slices.Clone(*s.byIndex.Load())
	byIndex[seg.index] = nil
	s.byIndex.Store(&byIndex)
	s.segments = slices.DeleteFunc(slices.Clone(s.segments), func(other *segment) bool { return other == seg })
	s.space.total -= int64(seg.size)
	s.space.framing -= int64(seg.framing)
}

func (s *Store) segmentAt(loc location) *segment { return (*s.byIndex.Load())[loc.index()] }

// active needs mu.
func (s *Store) active() *segment { return s.segments[len(s.segments)-1] }
