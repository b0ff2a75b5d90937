package segstore

import (
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// The log is one stream of bytes, which passes through the ring. Writers reserve a span
// under mu and fill it side by side. It leaves the ring in whole windows, aligned in the file too, so that Linux can
// cache each as one huge page: then reads take almost no page faults and few TLB misses.

var errRingFull = errors.New("the write buffer is full")

// append adds a record that replaces the one at old, if any. It needs the key's shard lock.
func (s *Store) append(h header, keyHash hash, key, value []byte, old location, rule admission) (location, error) {
	s.mu.Lock()
	seg, offset, err := s.reserve(h, keyHash, old, rule)
	for err != nil {
		s.mu.Unlock()
		if !errors.Is(err, errRingFull) {
			return 0, err
		}
		if err = s.relieve(); err != nil {
			return 0, err
		}
		s.mu.Lock()
		seg, offset, err = s.reserve(h, keyHash, old, rule)
	}
	fillers := s.fillers
	fillers.Add(1)
	s.mu.Unlock()

	if h.deletes() && h.aux == 0 {
		h.aux = seg.number
	}
	var buf headBuffer
	at := s.fill(seg.base+int64(offset), h.encode(&buf, key, s.seed, positionOf(seg.number, offset)))
	at = s.fill(at, value)
	s.fill(at, zeros[:s.footprint(h)-HeaderSize-h.payload()])
	fillers.Done()
	s.noteSpan(offset, s.footprint(h))
	return locate(seg.index, offset, h), nil
}

// noteSpan has the window written, if these bytes complete one.
func (s *Store) noteSpan(offset, size int) {
	if window := s.tune.window; offset&^(window-1) != (offset+size)&^(window-1) {
		nudge(s.windowFull)
	}
}

// reserve needs mu. It changes nothing if it fails, except that it may have started a segment or written a roster.
func (s *Store) reserve(h header, keyHash hash, old location, rule admission) (seg *segment, offset int, err error) {
	if err := s.admit(h, old, rule); err != nil {
		return nil, 0, err
	}
	if s.active().size >= s.space.segmentSize {
		if err := s.roll(); err != nil {
			return nil, 0, err
		}
	}
	seg = s.active()
	if err := s.writeRoster(seg); err != nil {
		return nil, 0, err
	}
	var padding []byte
	if h.apart() && seg.size%s.tune.sector != 0 {
		padding = s.padding(seg.end(), fillerToSector)
	}
	size := s.footprint(h)
	if offset = seg.size + len(padding); !s.ringReaches(seg.base + int64(offset+size)) {
		return nil, 0, errRingFull
	}
	if padding != nil {
		s.frame(seg, padding)
	}
	seg.size += size
	s.space.total += int64(size)
	s.account(seg, h, old)
	s.unlisted.add(keyHash, offset, h)
	return seg, offset, nil
}

// roll finishes the active segment and starts the next. It needs mu.
func (s *Store) roll() error {
	seg := s.active()
	ending := s.ending(seg, s.unlisted)
	base := s.nextBase(seg.base + int64(seg.size+len(ending)))
	if !s.ringReaches(base + segmentHeaderSize) {
		return errRingFull
	}
	if seg.number == math.MaxUint32 || len(s.segments) > math.MaxUint16 {
		return fmt.Errorf("%w: %s has run out of segment numbers", device.ErrNoSpace, s.dir.name)
	}
	s.fill(seg.base+int64(seg.size), ending)
	s.finish(seg, ending)
	s.startSegment(seg.number+1, base)
	nudge(s.windowFull)
	return nil
}

// startSegment needs mu. The file is made when the first bytes leave the ring.
func (s *Store) startSegment(number uint32, base int64) {
	seg := &segment{number: number, base: base, size: segmentHeaderSize}
	s.fill(base, encodeSegmentHeader(formatVersion, s.seed, number))
	s.unlisted = roster{span{from: segmentHeaderSize}, s.unlisted.entries[:0]}
	s.addSegment(seg)
	s.unsynced = append(s.unsynced, seg)
	s.space.total += segmentHeaderSize
}

// relieve frees some of a full ring, unless somebody does while it waits its turn.
func (s *Store) relieve() error {
	s.mu.Lock()
	tail := s.tail
	s.mu.Unlock()
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.tail != tail {
		return nil
	}
	_, err := s.writeWindow(true) // a small ring may not hold a whole one
	return err
}

// drain moves to files the whole windows that are in the ring now, and if all is set, the rest too.
func (s *Store) drain(all bool) error {
	s.mu.Lock()
	goal := s.active().base + int64(s.active().size)
	s.mu.Unlock()
	for {
		s.writeMu.Lock()
		more, err := s.tail < goal, error(nil)
		if more {
			more, err = s.writeWindow(all)
		}
		s.writeMu.Unlock()
		if !more || err != nil {
			return err
		}
	}
}

// writeWindow writes the oldest window of the ring, if it is complete or partial is set. It needs writeMu, which
// with mu guards tail. After a failure the bytes stay in the ring, to be tried again.
func (s *Store) writeWindow(partial bool) (wrote bool, err error) {
	if s.shut {
		return false, device.ErrClosed
	}
	s.mu.Lock()
	var seg *segment
	for _, seg = range s.unsynced {
		if seg.written.Load() < int64(seg.size) {
			break
		}
	}
	from := int(seg.written.Load())
	windowEnd := from&^(s.tune.window-1) + s.tune.window
	to := min(windowEnd, seg.size)
	if to == from || to < windowEnd && !partial && !seg.finished {
		s.mu.Unlock()
		return false, nil
	}
	complete := seg.finished && to == seg.size
	s.fillers, s.spareFillers = s.spareFillers, s.fillers
	s.mu.Unlock()
	s.spareFillers.Wait()

	if err := s.confirm(); err != nil {
		return false, err
	}
	if err := s.dir.withRoom(func() error { return s.writeSegment(seg, span{from, to}, complete) }); err != nil {
		return false, err
	}
	if complete {
		seg.mapping.Shrink(to)
	}
	s.mu.Lock()
	seg.written.Store(int64(to))
	s.tail = seg.base + int64(to)
	s.mu.Unlock()
	if to == windowEnd {
		nudge(s.windowWritten)
	}
	return true, nil
}

// writeSegment writes a part of one window. If that completes the segment, the file ends there.
func (s *Store) writeSegment(seg *segment, part span, complete bool) error {
	if seg.openFile() == nil {
		f, err := s.dir.create(segmentName(seg.number))
		if err != nil {
			return err
		}
		if err := s.attach(seg, f); err != nil {
			return errors.Join(err, f.Close())
		}
	}
	if !complete && part.to%s.tune.window != 0 {
		s.writeAhead(seg, part)
	}
	if err := s.writeFromRing(seg, part); err != nil || !complete {
		return err
	}
	return s.cutRunway(seg, part.to)
}

// attach gives seg the file that it is to grow in.
func (s *Store) attach(seg *segment, f vfs.File) error {
	if err := seg.mapFile(f, maxSegmentSize); err != nil {
		return err
	}
	if err := s.dir.expectSame(segmentName(seg.number)); err != nil {
		return err
	}
	seg.file.Store(&f)
	return nil
}

// WriteOut hands the kernel all that was stored or deleted before the call.
func (s *Store) WriteOut() error {
	if s.readOnly() {
		return nil
	}
	return s.empty(forWriteOut)
}

// empty moves all of the ring to files, and confirms that those are still the store's.
func (s *Store) empty(kind drainKind) error {
	s.writeMu.Lock()
	s.mu.Lock()
	end, shut := s.head(), s.shut
	buffered := s.tail < end
	s.planRunway(kind, end)
	s.mu.Unlock()
	s.writeMu.Unlock()
	switch {
	case shut:
		return device.ErrClosed
	case buffered:
		return s.drain(true) // each write confirms
	}
	return s.confirm()
}

// Flush makes durable all that was stored or deleted before the call. It holds up neither writers nor readers.
func (s *Store) Flush() error {
	if s.readOnly() {
		return nil
	}
	s.mu.Lock()
	goal := s.active().end()
	s.mu.Unlock()
	s.flushMu.Lock()
	defer s.flushMu.Unlock()

	// This flush also serves those who came while it waited.
	s.mu.Lock()
	end, segments, broken := s.active().end(), s.unsynced, s.broken
	var receipt []byte
	if s.durable < goal {
		receipt = s.encodeReceipt()
	}
	s.mu.Unlock()
	switch {
	case broken != nil:
		return broken
	case s.shut && s.durable >= goal:
		return nil
	case s.shut:
		return device.ErrClosed
	case s.durable >= goal:
		return s.confirm()
	}
	if err := s.empty(forFlush); err != nil {
		return err
	}
	for _, seg := range segments {
		if err := seg.openFile().Sync(); err != nil {
			return s.failSync(err)
		}
	}
	if end.number() != s.durable.number() {
		if err := s.dir.files.Sync(); err != nil {
			return s.failSync(err)
		}
	}
	s.durable = end
	s.writeReceipt(receipt)
	finished := segments[:len(segments)-1]
	s.mu.Lock()
	s.unsynced = s.unsynced[len(finished):]
	s.mu.Unlock()
	for _, seg := range finished {
		s.dir.watch.expect(segmentName(seg.number), anyInode)
		_ = seg.closeFile() // its bytes are durable
	}
	return nil
}

// confirm ends all writing if the store's files were removed or replaced.
func (s *Store) confirm() error {
	err := s.dir.confirm()
	if errors.Is(err, errTampered) {
		return s.breakDown(err)
	}
	return err
}

// failSync ends all writing. After a failed sync the kernel may drop the pages and let the next sync succeed.
func (s *Store) failSync(err error) error {
	return s.breakDown(fmt.Errorf("the disk failed to sync: %w", err))
}

func (s *Store) breakDown(cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.broken == nil {
		s.broken = fmt.Errorf("%s takes no more writes, since %w", s.dir.name, cause)
	}
	return s.broken
}
