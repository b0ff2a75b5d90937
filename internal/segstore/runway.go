package segstore

// The last segment's file may go on past the log's end, with zeros. They serve two kinds of writer:
//
//   - A sync of bytes that make a file longer must also write its size and its map of blocks, and takes nearly twice as
//     long as a sync of bytes that replace others. So a series of small flushes gets blocks that are written ahead.
//   - Linux caches a window as one huge page only if its first write covers it all. So a window that fills fast, and is
//     written out before it is full, is first written whole.
//
// Zeros are no record. Recovery takes them for a torn tail and cuts them off, as do the end of a segment, a pause and Close.

// runway is what decides how far the zeros reach. It is under writeMu.
type runway struct {
	// end is the length of the file that is being written, if that is past what the log has put there.
	end int
	// smallFlushes counts those in a row.
	smallFlushes int
	// wanted is how many zeros the next part of a window should have after it, if it finds none.
	wanted int
	// The stream positions up to which the last flush went, and the last flush or write-out.
	lastFlush, lastDrain int64
}

// These are shares of a window, which has 2 MiB.
const (
	// Up to this size a flush is small. A larger one gains less than it costs to write its blocks twice.
	smallFlushShare = 16
	// Zeros are written in pieces of this size. A sync visits every block of a piece that it touches.
	pieceShare = 32
	// No more than this is written ahead for small flushes.
	longestRunwayShare = 2
	// A window fills fast if this much of it was written between two write-outs.
	fastShare = 8
)

const (
	// flushesAhead is how many flushes like the last the zeros should serve.
	flushesAhead = 64
	// Zeros are written only while the disk has room for so many windows, so that they never take what is needed.
	roomyWindows = 8
)

// blank is never written to, so it takes no memory.
var blank [2 << 20]byte

// drainKind is why the ring is emptied before its last window is full.
type drainKind uint8

const (
	forFlush drainKind = iota
	forWriteOut
)

// planRunway precedes a drain of the ring up to the stream position end. It needs writeMu and mu.
func (s *Store) planRunway(kind drainKind, end int64) {
	r, window := &s.runway, s.tune.window
	sinceDrain, sinceFlush := int(end-r.lastDrain), int(end-r.lastFlush)
	r.lastDrain = end
	if kind == forFlush {
		r.lastFlush = end
		r.smallFlushes++
	}
	if sinceFlush > window/smallFlushShare {
		r.smallFlushes = 0
	}
	switch {
	case s.space.total+int64(roomyWindows*window) > s.space.budget():
		r.wanted = 0
	case kind == forWriteOut && sinceDrain >= window/fastShare:
		r.wanted = window
	case kind == forFlush && r.smallFlushes >= s.tune.smallFlushes:
		r.wanted = min(flushesAhead*sinceFlush, window/longestRunwayShare)
	}
}

// writeAhead precedes the write of a part of a window, to a segment that goes on after it. It needs writeMu.
// Its failure costs only time.
func (s *Store) writeAhead(seg *segment, part span) {
	r, window := &s.runway, s.tune.window
	wanted := r.wanted
	r.wanted = 0
	if wanted == 0 || part.to <= r.end {
		return
	}
	piece := window / pieceShare
	ahead := span{part.to, roundUp(part.to+wanted, piece)}
	if wanted == window {
		if part.from%window != 0 || part.from < r.end {
			return
		}
		ahead, piece = span{part.from, part.from + window}, window
	}
	r.end = min(ahead.to, maxFileSize)
	for at := ahead.from; at < r.end; at = roundUp(at+1, piece) {
		if _, err := seg.openFile().WriteAt(blank[:min(roundUp(at+1, piece), r.end)-at], int64(at)); err != nil {
			return
		}
	}
}

// cutRunway ends the file that is being written where its log does. It needs writeMu.
func (s *Store) cutRunway(seg *segment, length int) error {
	if s.runway.end > length {
		if err := seg.openFile().Truncate(int64(length)); err != nil {
			return err
		}
	}
	s.runway.end = 0
	return nil
}

// dropRunway is for a store that has stopped writing. If it fails, recovery cuts the zeros off.
func (s *Store) dropRunway() {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.runway.smallFlushes = 0
	s.mu.Lock()
	seg, broken := s.active(), s.broken
	s.mu.Unlock()
	// A segment has no file until the one before it is complete.
	if s.runway.end > 0 && seg.openFile() != nil && broken == nil && s.confirm() == nil {
		_ = s.cutRunway(seg, int(seg.written.Load()))
	}
}
