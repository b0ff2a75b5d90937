package flex

// Raise rewrites a head of an earlier format in this one, and returns that format, or 0 if there was nothing to do.
// It reads one record and applies one batch. The first change of a space does the same in passing, so Raise is only for
// an owner with no root record of its own, which wants earlier releases to refuse the space from the start.
func (s *Space) Raise() (from int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	buf := takeBuffer()
	defer buf.release()
	h, err := s.readHead(buf)
	if err != nil || h.body == nil || h.version == FormatVersion {
		return 0, err
	}
	w := stager{space: s, batch: s.engine.store.NewBatch()}
	w.useReserve()
	w.put(headName, h.rewritten())
	if err := s.engine.store.Apply(w.batch); err != nil {
		return 0, err
	}
	if s.index != nil {
		s.index.pendingHead = nil
	}
	return int(h.version), nil
}
