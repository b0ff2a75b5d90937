package lsm

// A slow edit, such as a compaction, works beside the quick ones that flush. Those leave its version's layers alone, and
// cut no partition. So when it is done, each partition is what it started from, with newer layers and range tombstones
// above. Rebasing puts those above its result.

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

var errOvertaken = errors.New("the index was rewritten under an edit that was still at work")

// Above makes this an edit that leaves the layers of base alone.
func (e *Edit) Above(base index.Version) { e.under = base.(*Version) }

// Rebase makes the edit one of newest.
func (e *Edit) Rebase(newest index.Version) error {
	r := rebase{Edit: e, newest: newest.(*Version), made: e.number}
	if r.newest == e.from {
		return nil
	}
	base, now, results := e.from.partitions, r.newest.partitions, e.partitions
	if !slices.EqualFunc(now, base, (*partition).standsOn) {
		return errOvertaken
	}
	e.from, e.number, e.partitions = r.newest, r.newest.number+1, make([]*partition, 0, len(results))
	for len(base) > 0 {
		n, m := firstCommonEnd(base, results)
		if err := r.add(base[:n], now[:n], results[:m]); err != nil {
			return err
		}
		base, now, results = base[n:], now[n:], results[m:]
	}
	if len(r.entries) == 0 && len(r.ranges) == 0 {
		return nil
	}
	e.keptBytes = keptBytes(e.partitions)
	e.Above(e.index.newVersion(e.partitions, 0, index.Compactions{}))
	return e.Add(slices.Values(r.entries), r.ranges)
}

// standsOn reports whether p is base, or base with more above it.
func (p *partition) standsOn(base *partition) bool {
	above := len(p.layers) - len(base.layers)
	return bytes.Equal(p.lower, base.lower) && above >= 0 && slices.Equal(p.layers[above:], base.layers)
}

// firstCommonEnd returns the fewest partitions at the start of a, and of b, that have the same keys.
func firstCommonEnd(a, b []*partition) (n, m int) {
	for n, m = 1, 1; n < len(a) && m < len(b); {
		switch bytes.Compare(a[n].lower, b[m].lower) {
		case 0:
			return n, m
		case -1:
			n++
		default:
			m++
		}
	}
	return len(a), len(b)
}

// rebase is one call of Rebase.
type rebase struct {
	*Edit
	newest *Version
	// made is the number that the edit's version would have had.
	made uint64
	// What was added meanwhile, and has to be added again.
	entries []index.Entry
	ranges  []index.Range
}

// add gives the edit its next partitions. They were base when it began, are now in the newest version, and it has made
// results of them.
func (r *rebase) add(base, now, results []*partition) error {
	if slices.Equal(base, results) {
		r.partitions = append(r.partitions, now...)
		return nil
	}
	var changed uint64
	for _, p := range now {
		changed = max(changed, p.changed)
	}
	first := len(r.partitions)
	for _, p := range results {
		next := p.successor(p.layers, changed)
		if p.changed == r.made {
			next.changed = r.number
		}
		r.partitions = append(r.partitions, next)
	}
	results = r.partitions[first:]
	// Layers can just be carried over, unless the keys are cut differently, or nothing would be left under them.
	if len(base) == 1 && len(results) == 1 && len(results[0].layers) > 0 && now[0].deletesNoMoreThan(base[0]) {
		above, _ := now[0].split(base[0].level(0))
		results[0] = results[0].successor(slices.Concat(above, results[0].layers), results[0].changed)
		return nil
	}
	for i, p := range now {
		closed := without(base[i].gaps, p.gaps)
		for _, result := range results {
			result.gaps = without(result.gaps, closed)
		}
		if err := r.lift(p, base[i].level(0)); err != nil {
			return p.noteDamage(err)
		}
	}
	return nil
}

// deletesNoMoreThan reports whether no range was deleted in p since it was base.
func (p *partition) deletesNoMoreThan(base *partition) bool {
	same := func(a, b span[depth]) bool {
		return a.note == b.note && bytes.Equal(a.Start, b.Start) && bytes.Equal(a.End, b.End)
	}
	return slices.EqualFunc(p.tombstones, base.tombstones, same) && len(without(base.gaps, p.gaps)) == 0
}

// lift takes off p what lies above its oldest layers, to be added again.
func (r *rebase) lift(p *partition, oldest depth) error {
	for _, t := range p.tombstones {
		// One that the edit already had may be among these. It hid all that the edit kept of its keys, so no harm is done.
		if t.note >= oldest {
			r.ranges = append(r.ranges, t.Range)
		}
	}
	above, _ := p.split(oldest)
	if len(above) == 0 {
		return nil
	}
	defer r.index.hold(above)()
	c := r.stream(nil, p, len(above))
	for entry := c.Seek(nil, index.Forward); entry != nil; entry = c.Step() {
		r.entries = append(r.entries, *entry)
	}
	r.retire(above, nil)
	return c.Err()
}
