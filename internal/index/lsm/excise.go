package lsm

// Excision rewrites a partition around the blocks that cannot be read, and leaves gaps in their place. It cannot be
// undone, so it takes only a partition in which an earlier edit met damage, and only a block that is damaged each time.

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

// readsToGiveUp is how many reads in a row must find a block damaged.
const readsToGiveUp = 4

func (p *partition) needsExcision() bool { return p.damaged.Load() && !p.incurable.Load() }

// NeedsExcision reports whether Excise would do anything.
func (v *Version) NeedsExcision() bool {
	return slices.ContainsFunc(v.partitions, (*partition).needsExcision)
}

// Excise rewrites the partitions in which damage was met, up to the edit's share of rewriting.
func (e *Edit) Excise(owned index.Range) error {
	old := e.index.newVersion(e.partitions, 0, index.Compactions{})
	return e.change(old, (*partition).needsExcision, func(p *partition, keys index.Range) ([]*partition, error) {
		result, err := e.excise(p, keys.Intersect(owned))
		p.incurable.Store(storeerr.IsDamage(err))
		return result, err
	})
}

// remains is what can be read of a layer.
type remains struct {
	layer   *layer
	entries []index.Entry
	gaps    spans[lostKeys]
}

// maySupersede reports whether a lost entry may have been for key.
func (r *remains) maySupersede(key []byte) bool {
	return mayLack(r.gaps, key) && r.layer.mayContain(key, nil)
}

func (e *Edit) excise(p *partition, keys index.Range) ([]*partition, error) {
	defer e.index.hold(p.layers)()
	next := p.successor(p.layers, e.number)
	var layers []remains
	for i, l := range p.layers {
		r, err := e.index.readRemains(l, keys)
		if err != nil {
			return nil, err
		}
		e.uncounted = e.uncounted || len(r.entries) < l.keys
		if p.hasHomes() {
			next.strays = unite(next.strays, r.gaps)
		}
		r.gaps = without(r.gaps, lowered(p.tombstones, p.level(i)-1, p.level(0)))
		next.gaps = unite(next.gaps, r.gaps)
		// An entry that a lost one may have superseded must never be an answer.
		r.entries = slices.DeleteFunc(r.entries, func(entry index.Entry) bool {
			doubtful := slices.ContainsFunc(layers, func(above remains) bool { return above.maySupersede(entry.Key) })
			if doubtful {
				e.drop(&entry)
			}
			return doubtful
		})
		layers = append(layers, r)
	}
	merger := e.newMerger()
	for i, r := range layers {
		next.flagStrays(r.entries)
		merger.Add(e.burying(index.NewSliceCursor(r.entries), p, p.level(i)))
	}
	pieces := e.index.pieces(p.census, p.estimateDropped())
	return e.rewrite(next, merger, p.bytes/pieces+1, pieces)
}

// readRemains reads l, whose partition has keys.
func (x *Index) readRemains(l *layer, keys index.Range) (remains, error) {
	r := remains{layer: l}
	var reader runReader
	reader.reset(x, l.runs, nil)
	lost := map[*slot]bool{}
	for i := range l.view.segments() {
		s, bounds := l.view.segment(i), l.segmentRange(i).Intersect(keys)
		var missing lostKeys
		var previous []byte
		endGap := func(end []byte) {
			if len(missing) == 0 {
				return
			}
			gap := index.Range{End: end}
			if previous != nil {
				gap.Start = justAfter(previous)
			}
			if gap = gap.Intersect(bounds); !gap.Empty() {
				r.gaps = append(r.gaps, span[lostKeys]{cloneRange(gap), missing})
			}
			missing = nil
		}
		for j := range s.len() {
			var entry index.Entry
			at := s.place(j)
			switch block := l.runs[at.run].slotAt(at.pos); {
			case !lost[block] && reader.insist(at, &entry):
				endGap(entry.Key)
				r.entries, previous = append(r.entries, entry), entry.Key
			case lost[block] || storeerr.IsDamage(reader.err):
				lost[block], missing = true, append(missing, s.fingerprints[j])
			default:
				return remains{}, reader.err
			}
		}
		endGap(nil)
	}
	return r, nil
}

// insist is read, tried again for as long as the fault may be a garbled transfer.
func (r *runReader) insist(at place, e *index.Entry) bool {
	for range readsToGiveUp {
		if r.read(at, e) {
			return true
		}
		if !storeerr.IsDamage(r.err) {
			break
		}
	}
	return false
}
