package lsm

import (
	"cmp"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// Expansion takes a partition's range tombstones away, in the cheapest of three ways: it drops the layers that they
// cover, rewrites a partition of which they hide most, or else adds a tombstone for each key.

func (p *partition) needsExpansion() bool { return len(p.tombstones) > 0 && !p.damaged.Load() }

// NeedsExpansion reports whether Expand would do anything.
func (v *Version) NeedsExpansion() bool {
	return slices.ContainsFunc(v.partitions, (*partition).needsExpansion)
}

// Expand expands range tombstones, up to the edit's share of rewriting.
func (e *Edit) Expand() error {
	old := e.index.newVersion(e.partitions, 0, index.Compactions{})
	unread := old.mostIsCovered()
	return e.change(old, (*partition).needsExpansion, func(p *partition, keys index.Range) ([]*partition, error) {
		if covered := p.covered(keys); covered > 0 {
			return e.dropCovered(p, covered, unread)
		}
		if 2*e.index.estimateHidden(p) >= p.keys || len(p.gaps) > 0 {
			return e.consolidate(p, nil, true)
		}
		return e.deleteOneByOne(p)
	})
}

// covered returns the depth of the layers that can just go: tombstones hide all the partition's keys in them, and
// none of these has a home.
func (p *partition) covered(keys index.Range) depth {
	if len(p.tombstones) == 0 || len(without(spans[depth]{{Range: keys}}, p.tombstones)) > 0 {
		return 0
	}
	least := slices.MinFunc(p.tombstones, func(a, b span[depth]) int { return cmp.Compare(a.note, b.note) }).note
	if _, hidden := p.split(least); slices.ContainsFunc(hidden, (*layer).hasHomes) {
		return 0
	}
	return least
}

// mostIsCovered reports whether counting what stays of the index is less work than counting the covered layers.
func (v *Version) mostIsCovered() bool {
	total, covered := 0, 0
	for i, p := range v.partitions {
		total += p.bytes
		_, hidden := p.split(p.covered(v.keys(i)))
		for _, l := range hidden {
			covered += l.bytes
		}
	}
	return 2*covered > total
}

// dropCovered removes the bottom layers of p. It reads them only to count them, and not even so if unread.
func (e *Edit) dropCovered(p *partition, covered depth, unread bool) ([]*partition, error) {
	above, hidden := p.split(covered)
	rewritten := e.rewritten
	e.retire(hidden, nil)
	if unread {
		e.rewritten, e.uncounted = rewritten, true
	} else if err := e.index.eachEntryHeld(hidden, e.drop); err != nil {
		return nil, err
	}
	rest := newPartition(p.lower, above, p.changed)
	rest.notes = p.notes
	rest.tombstones = lowered(p.tombstones, covered, p.level(0))
	if rest.deleted > 0 {
		return e.consolidate(rest, nil, true) // no fold would take tombstones out of the bottom layer
	}
	return []*partition{rest}, nil
}

// estimateHidden tells from the views about how many entries the tombstones of p hide.
func (x *Index) estimateHidden(p *partition) (keys int) {
	for _, t := range p.tombstones {
		_, hidden := p.split(t.note)
		for _, l := range hidden {
			end := l.keys
			if t.End != nil {
				end = x.estimateRank(l, t.End)
			}
			keys += end - x.estimateRank(l, t.Start)
		}
	}
	return keys
}

// deleteOneByOne replaces the range tombstones of p by a tombstone for each key that they hide, and that has not been
// written since. Folds then weigh the garbage under those, and pass Stale on to them, as for any delete.
func (e *Edit) deleteOneByOne(p *partition) ([]*partition, error) {
	cursors := make([]layerCursor, len(p.layers))
	var merger index.Merger
	var deletes []index.Entry
	var newer index.Entry
	for _, t := range p.tombstones {
		above, _ := p.split(t.note)
		merger.Reset()
		for i := len(above); i < len(p.layers); i++ {
			if l := p.layers[i]; t.End == nil || e.index.mayContainRange(l, t.Range, nil) {
				cursors[i].open(e.index, l, nil)
				merger.Add(&cursors[i])
			}
		}
		for old := merger.Seek(t.Start, index.Forward); old != nil && t.Contains(old.Key); old = merger.Step() {
			written, err := e.index.lookup(above, old.Key, &newer, nil)
			if err != nil {
				return nil, err
			}
			if !written && old.Flags&index.Deleted == 0 {
				deletes = append(deletes, index.Entry{Key: old.Key, Flags: index.Deleted})
				e.rewritten += storedSize(old)
			}
		}
		if err := merger.Err(); err != nil {
			return nil, err
		}
	}
	next := p.successor(p.layers, p.changed)
	next.tombstones = nil
	if len(deletes) == 0 {
		return []*partition{next}, nil
	}
	return e.addTo(next, deletes)
}
