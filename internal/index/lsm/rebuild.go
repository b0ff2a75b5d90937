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

// makeSelection takes the selection from the layer's views, which are all resident.
func (l *layer) makeSelection() *selection {
	s := l.newSelection(make([]byte, l.selectionSize()))
	for n := range l.sections {
		for at := range l.sections[n].residentView().places() {
			k, mask := s.bit(at)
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

// rebuildView makes the view of a section again, by merging the selected entries that the runs have in its range.
func (x *Index) rebuildView(l *layer, n int) (view, error) {
	selected, err := x.loadSelection(l)
	if err != nil {
		return nil, err
	}
	b, keys := x.newLayerBuilder(l.runs), l.sectionRange(n)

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
		heads[i] = from(b.old.searchRun(uint8(i), keys.Start))
	}
	var previous []byte
	for left := l.sections[n].keys; left > 0 && b.old.err == nil; left-- {
		var least head
		for _, h := range heads {
			if h.key != nil && (least.key == nil || bytes.Compare(h.key, least.key) < 0) {
				least = h
			}
		}
		_, stemOrder := cutPrefix(least.key, l.stem.text)
		if stemOrder != 0 || bytes.Compare(previous, least.key) >= 0 || !keys.Contains(least.key) {
			return nil, l.ref.ID().Damaged("does not select the keys of its section")
		}
		b.push(item{least.place, fingerprint(least.key)}, least.key)
		previous = least.key
		if left > 1 {
			heads[least.run] = from(place{least.pos + 1, least.run})
		}
	}
	b.cut(nil)
	switch {
	case b.old.err != nil:
		return nil, b.old.err
	case len(b.draft.segments) > maxViewSegments:
		return nil, l.ref.ID().Damaged("has too long a section")
	}
	return makeView(b.draft.segments, len(l.runs), len(l.stem.text)), nil
}
