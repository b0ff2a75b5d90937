package segstore

// The ring has the newest bytes of the log, at their stream position modulo its length. It starts small, doubles when
// it is full, and is small again once the store is idle. From two windows on, its length is a multiple of the window.

func (t tuning) firstRing() int { return max(t.window/64, 2*segmentHeaderSize) }

// ringSpan returns n bytes of the ring from a stream position, in two parts if they wrap. It needs mu, or a place
// among the fillers.
func (s *Store) ringSpan(at int64, n int) (first, second []byte) {
	if n == 0 {
		return nil, nil
	}
	start := int(at % int64(len(s.ring)))
	end := min(start+n, len(s.ring))
	return s.ring[start:end], s.ring[:start+n-end]
}

func (s *Store) fill(at int64, b []byte) int64 {
	first, second := s.ringSpan(at, len(b))
	copy(second, b[copy(first, b):])
	return at + int64(len(b))
}

// writeFromRing copies a part of seg, which is filled, to its file.
func (s *Store) writeFromRing(seg *segment, part span) error {
	s.mu.Lock()
	first, second := s.ringSpan(seg.base+int64(part.from), part.to-part.from)
	s.mu.Unlock()
	_, err := seg.openFile().WriteAt(first, int64(part.from))
	if err == nil && len(second) > 0 {
		_, err = seg.openFile().WriteAt(second, int64(part.from+len(first)))
	}
	return err
}

// head is the stream position of the log's end. It needs mu.
func (s *Store) head() int64 { return s.active().base + int64(s.active().size) }

// ringReaches reports whether the ring can take the log up to end, and grows it for that if it may. It needs mu.
func (s *Store) ringReaches(end int64) bool {
	size := len(s.ring)
	for end-s.tail > int64(size) {
		next := min(2*size, s.tune.ring)
		// Whatever the limit, one record must not have to wait until the ring is empty, which it may never be.
		needed := end-s.head() > int64(size-size/4)
		if next == size || int64(next) > s.ringLimit && !needed {
			break
		}
		size = next
	}
	if size > len(s.ring) {
		s.resizeRing(size)
	}
	return end-s.tail <= int64(size)
}

// resizeRing needs mu. A window that is being written stays right in the old ring.
func (s *Store) resizeRing(size int) {
	s.fillers.Wait()
	s.spareFillers.Wait()
	first, second := s.ringSpan(s.tail, int(s.head()-s.tail))
	s.ring = make([]byte, size)
	s.fill(s.fill(s.tail, first), second)
}

// nextBase returns where in the stream a segment may start. In a large ring that is so that none of its windows wraps.
func (s *Store) nextBase(after int64) int64 {
	if window := int64(s.tune.window); len(s.ring) >= 2*s.tune.window {
		return (after + window - 1) &^ (window - 1)
	}
	return after
}

// shrinkRing makes an empty ring small.
func (s *Store) shrinkRing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tail == s.head() && len(s.ring) > s.tune.firstRing() {
		s.resizeRing(s.tune.firstRing())
	}
}

// LimitBuffers implements device.MemoryUser.
func (s *Store) LimitBuffers(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ringLimit = bytes
}

// Memory implements device.MemoryUser.
func (s *Store) Memory() int64 {
	s.mu.Lock()
	ring := len(s.ring)
	s.mu.Unlock()
	return int64(ring) + s.table.memory()
}
