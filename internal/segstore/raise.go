package segstore

// Format 1 has no rosters. A writer raises it by finishing the last segment and replacing the manifest. The segments
// from before stay readable, and go when they are reclaimed.

// isOutdated reports whether a segment is of format 1.
func (s *Store) isOutdated(seg *segment) bool { return seg.number < s.rostersFrom }

func (s *Store) versionOf(seg *segment) uint32 {
	if s.isOutdated(seg) {
		return firstVersion
	}
	return formatVersion
}

// chooseOutdated plans a batch of segments of format 1, as far as the disk has room to move them. It needs mu.
func (s *Store) chooseOutdated() plan {
	var victims []*segment
	moving := int64(0)
	for _, seg := range s.segments {
		if !s.isOutdated(seg) || moving >= int64(s.space.segmentSize) {
			break
		}
		// The rosters of the smallest records are almost as large as they are.
		cost := int64(seg.size - seg.dead())
		if !s.isPutOff(seg) && 2*(moving+cost)+ballastSize <= s.space.free {
			victims, moving = append(victims, seg), moving+cost
		}
	}
	return s.planFor(victims)
}

// rewriteOutdated moves all records of format 1 that it can. It returns a read's failure only after the rest.
func (s *Store) rewriteOutdated(done <-chan struct{}) (unread error) {
	for tries := s.countOutdated(); tries > 0 && s.countOutdated() > 0; tries-- {
		s.upkeep.Lock()
		s.survey()
		_, err := s.reclaim(s.chooseOutdated, done)
		s.upkeep.Unlock()
		if isReadFailure(err) {
			unread = err
		} else if err != nil {
			return err
		}
	}
	return unread
}

func (s *Store) countOutdated() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n < len(s.segments) && s.isOutdated(s.segments[n]) {
		n++
	}
	return n
}
