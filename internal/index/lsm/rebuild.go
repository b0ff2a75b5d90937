package lsm

import "bytes"

// selection says which entries of a layer's runs its view selects. The runs alone cannot tell: a fold that deletes
// a key leaves its entry in an old run, with no tombstone above it.
type selection struct {
	// A bit for each entry, lowest first, of one run after another. Nil selects all.
	bits []byte
	// The bit at which each run starts.
	starts [maxRuns]int
}

func (l *layer) selectionSize() int { return (l.keys + l.dead() + 7) / 8 }

func (l *layer) newSelection(bits []byte) *selection {
	s := &selection{bits: bits}
	for i := 1; i < len(l.runs); i++ {
		s.starts[i] = s.starts[i-1] + int(l.runs[i-1].len)
	}
	return s
}

func (s *selection) bit(at place) (index int, mask byte) {
	n := s.starts[at.run] + int(at.pos)
	return n / 8, 1 << (n % 8)
}

func (s *selection) has(at place) bool {
	i, mask := s.bit(at)
	return s.bits == nil || s.bits[i]&mask != 0
}

// hasAny reports whether any entry of a run's block is selected.
func (s *selection) hasAny(run uint8, of *slot) bool {
	for pos := of.start; pos < of.end; pos++ {
		if s.has(place{pos, run}) {
			return true
		}
	}
	return false
}

// makeSelection takes the selection from the layer's view.
func (l *layer) makeSelection() *selection {
	s := l.newSelection(make([]byte, l.selectionSize()))
	for i := range l.view.segments() {
		segment := l.view.segment(i)
		for j := range segment.len() {
			k, mask := s.bit(segment.place(j))
			s.bits[k] |= mask
		}
	}
	return s
}

func (x *Index) loadSelection(l *layer) (*selection, error) {
	if l.selection.IsZero() {
		return l.newSelection(nil), nil
	}
	bits, err := x.read(l.selection)
	return l.newSelection(bits), err
}

// rebuildView gives l, which no reader has seen, a view that is made by merging the selected entries of its runs.
func (x *Index) rebuildView(l *layer) error {
	selected, err := x.loadSelection(l)
	if err != nil {
		return err
	}
	defer x.hold([]*layer{l})()
	b := x.newLayerBuilder(l.runs)
	b.layer.view.runs = len(l.runs) // there will be no new one

	// The next selected entry of each run. Its key is nil if there is none.
	type head struct {
		place
		key []byte
	}
	from := func(at place) head {
		for ; at.pos < l.runs[at.run].len; at.pos++ {
			if selected.has(at) {
				return head{at, b.old.key(at)}
			}
		}
		return head{}
	}
	heads := make([]head, len(l.runs))
	for i := range heads {
		heads[i] = from(place{run: uint8(i)})
	}
	var previous []byte
	keys := 0
	for ; b.old.err == nil; keys++ {
		var least head
		for _, h := range heads {
			if h.key != nil && (least.key == nil || bytes.Compare(h.key, least.key) < 0) {
				least = h
			}
		}
		if least.key == nil {
			break
		}
		if bytes.Compare(previous, least.key) >= 0 {
			return l.ref.ID().Damaged("selects keys out of order")
		}
		b.push(item{least.place, fingerprint(least.key)}, least.key)
		previous, heads[least.run] = least.key, from(place{least.pos + 1, least.run})
	}
	rebuilt, _, err := b.finish()
	if err != nil {
		return err
	}
	if keys != l.keys {
		return l.ref.ID().Damaged("miscounts its keys")
	}
	l.view = rebuilt.view
	return nil
}

// rebuildFilters gives l, which has its view and which no reader has seen, filters made from its entries.
func (x *Index) rebuildFilters(l *layer) error {
	defer x.hold([]*layer{l})()
	l.filters = filters{}
	return x.buildFilters(l, nil, 0, l.mayGrow)
}
