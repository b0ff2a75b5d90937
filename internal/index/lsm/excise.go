package lsm

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

// Excision rewrites a partition around the blocks that cannot be read, and leaves gaps in their place. It cannot be
// undone, so it takes only a partition in which an earlier edit met damage, and only a block that is damaged each time.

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
	// Those of each section that has a gap, unless they are lost.
	filters []*filters
}

// maySupersede reports whether a lost entry may have been for key.
func (r *remains) maySupersede(key []byte) bool {
	return mayLack(r.gaps, key) && r.filters[r.layer.findSection(key)].mayContain(r.layer, key, nil)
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
	pieces := e.index.pieces(p.census, e.index.estimateDropped(p))
	return e.rewrite(next, merger, p.bytes/pieces+1, pieces)
}

// readRemains reads l, whose partition has keys.
func (x *Index) readRemains(l *layer, keys index.Range) (remains, error) {
	r := remains{layer: l, filters: make([]*filters, len(l.sections))}
	var reader runReader
	reader.reset(x, l.runs, nil)
	lost := map[*slot]bool{}
	for n := range l.sections {
		gaps := len(r.gaps)
		v, err := insist(func() (view, error) { return x.view(l, n) })
		switch {
		case storeerr.IsDamage(err):
			r.addGap(l.sectionRange(n).Intersect(keys), everyFingerprint())
		case err != nil:
			return remains{}, err
		default:
			var s segment
			for i := range v.segments() {
				v.segment(i, &s)
				if err := r.readSegment(&reader, &s, l.segmentRange(n, v, i).Intersect(keys), lost); err != nil {
					return remains{}, err
				}
			}
		}
		if len(r.gaps) == gaps {
			continue
		}
		r.filters[n], err = insist(func() (*filters, error) { return x.filters(l, n) })
		if err != nil && !storeerr.IsDamage(err) {
			return remains{}, err
		}
	}
	return r, nil
}

func everyFingerprint() lostKeys {
	all := make(lostKeys, 1<<8)
	for i := range all {
		all[i] = byte(i)
	}
	return all
}

func (r *remains) addGap(gap index.Range, missing lostKeys) {
	if !gap.Empty() {
		r.gaps = append(r.gaps, span[lostKeys]{cloneRange(gap), missing})
	}
}

// readSegment reads a segment that has the keys of bounds. It adds to lost the blocks that it gives up.
func (r *remains) readSegment(reader *runReader, s *segment, bounds index.Range, lost map[*slot]bool) error {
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
		r.addGap(gap.Intersect(bounds), missing)
		missing = nil
	}
	for j := range s.len() {
		at := s.place(j)
		block := r.layer.runs[at.run].slotAt(at.pos)
		if !lost[block] {
			entry, err := insist(func() (e index.Entry, err error) {
				if !reader.read(at, &e) {
					err = reader.err
				}
				return e, err
			})
			if err == nil {
				endGap(entry.Key)
				r.entries, previous = append(r.entries, entry), entry.Key
				continue
			}
			if !storeerr.IsDamage(err) {
				return err
			}
		}
		lost[block], missing = true, append(missing, s.fingerprints[j])
	}
	endGap(nil)
	return nil
}

// insist tries a read again for as long as its fault may be a garbled transfer.
func insist[T any](read func() (T, error)) (result T, err error) {
	for range readsToGiveUp {
		result, err = read()
		if !storeerr.IsDamage(err) {
			break
		}
	}
	return result, err
}
