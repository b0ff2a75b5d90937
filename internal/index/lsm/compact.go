package lsm

import (
	"cmp"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// newMerger returns a merger that drops what it supersedes.
func (e *Edit) newMerger() *index.Merger {
	return &index.Merger{Hide: func(newer, older *index.Entry) {
		newer.Supersede(older)
		e.drop(older)
	}}
}

// stream returns a cursor over entries and the top layers of p, that drops what is superseded or hidden.
func (e *Edit) stream(entries []index.Entry, p *partition, top int) index.Cursor {
	m := e.newMerger()
	if len(entries) > 0 {
		m.Add(index.NewSliceCursor(entries))
	}
	for i, l := range p.layers[:top] {
		c := new(layerCursor)
		c.open(e.index, l, nil)
		m.Add(e.burying(c, p, p.level(i)))
	}
	return m.Simplest()
}

// retire notes that layers are gone, with all their runs except those that successor has.
func (e *Edit) retire(layers []*layer, successor *layer) {
	for _, l := range layers {
		if l.kept() {
			e.keptBytes -= l.bytes
			continue
		}
		e.rewritten += l.bytes
		e.obsolete, e.retired = append(e.obsolete, l.ownObjects()...), append(e.retired, l)
		for _, r := range l.runs {
			if successor == nil || !slices.Contains(successor.runs, r) {
				e.replaced = append(e.replaced, r)
			}
		}
	}
}

// store puts a finished layer on the device, with its new run if it has one. A layer of less than a block is kept
// in memory instead, if mayKeep and there is room.
func (e *Edit) store(l *layer, newRun *run, mayKeep bool) {
	x := e.index
	if mayKeep && l.bytes <= x.Sizes().Block/2 && e.keptBytes+l.bytes <= x.Sizes().Kept {
		e.keptBytes += l.bytes
		return
	}
	if newRun != nil {
		newRun.store(e.objects)
		x.cache.adopt(newRun)
		e.written = append(e.written, newRun)
	}
	e.stored = append(e.stored, l)
	e.buf = l.store(e.objects, e.buf)
}

// stack merges entries and the top layers of p into one new layer, and leaves the layers under them alone.
func (e *Edit) stack(p *partition, entries []index.Entry, top int, estimate shadow) (*partition, error) {
	defer e.index.hold(p.layers[:top])()
	b := e.index.newLayerBuilder(nil)
	c := e.stream(entries, p, top)
	for entry := c.Seek(nil, index.Forward); entry != nil; entry = c.Step() {
		b.layer.count(entry, 1)
		b.write(entry)
	}
	l, r, err := b.finish()
	if err = cmp.Or(c.Err(), err); err != nil {
		return nil, err
	}
	if err := e.index.buildFilters(l, p.focus(), false); err != nil {
		return nil, err
	}
	l.shadow = estimate
	for _, merged := range p.layers[:top] {
		l.shadow.add(merged.shadow)
	}
	e.retire(p.layers[:top], nil)
	switch e.store(l, r, true); {
	case l.kept():
		e.compactions.Abort++
	case top > 1:
		e.compactions.Major++
	default:
		e.compactions.Minor++
	}
	next := p.successor(append([]*layer{l}, p.layers[top:]...), p.changed)
	next.tombstones = lowered(p.tombstones, 0, p.level(top))
	return next, nil
}

// consolidate merges entries and all of p into a single layer, or into several partitions of one if it is too large.
// If whole, the result has just one run.
func (e *Edit) consolidate(p *partition, entries []index.Entry, whole bool) ([]*partition, error) {
	total := p.census
	for i := range entries {
		total.count(&entries[i], 1)
	}
	pieces := e.index.pieces(total, e.index.estimateDropped(p))
	if e.under != nil {
		pieces = 1 // a rebase needs the partitions to stay as they are cut
	}
	foldable := len(p.tombstones) == 0 && len(p.gaps) == 0
	if whole || !foldable || pieces > 1 || len(p.layers) == 0 || p.bottom().kept() {
		defer e.index.hold(p.layers)()
		return e.rewrite(p, e.stream(entries, p, len(p.layers)), total.bytes/pieces+1, pieces)
	}
	incoming, read := total.keys-p.bottom().keys, p.layers
	if !readsMostOf(p.bottom(), incoming, total) {
		read = read[:len(read)-1]
	}
	defer e.index.hold(read)()
	return e.fold(p, entries, incoming)
}

// fold merges entries and the waiting layers into one run, and rebuilds the bottom layer's view around it.
func (e *Edit) fold(p *partition, entries []index.Entry, incoming int) ([]*partition, error) {
	base := p.bottom()
	f := e.index.newFolder(p, runsToAbsorb(base, incoming), e.drop)
	if err := f.fold(e.stream(entries, p, len(p.layers)-1)); err != nil {
		return nil, err
	}
	if len(f.layer.runs) < len(base.runs) {
		e.compactions.Major++
	} else {
		e.compactions.Fold++
	}
	l, r, err := f.finish()
	if err != nil {
		return nil, err
	}
	e.retire(p.layers, l)
	if l == nil {
		return p.remadeAs(newPartition(p.lower, nil, p.changed)), nil
	}
	if err := e.index.buildFilters(l, l.focus, true); err != nil {
		return nil, err
	}
	e.store(l, r, false)
	return p.remadeAs(newPartition(p.lower, []*layer{l}, p.changed)), nil
}

// remadeAs gives the new partitions that replace one their parts of its notes, and returns them.
func (n *notes) remadeAs(pieces ...*partition) []*partition {
	for i, piece := range pieces {
		keys := index.Range{Start: piece.lower}
		if i+1 < len(pieces) {
			keys.End = pieces[i+1].lower
		}
		piece.notes = n.rewritten(keys)
	}
	return pieces
}

// rewrite replaces p with up to pieces partitions of one run each, made of what c yields.
func (e *Edit) rewrite(p *partition, c index.Cursor, pieceBytes, pieces int) ([]*partition, error) {
	e.retire(p.layers, nil)
	var result []*partition
	gaps := p.gaps
	lower := p.lower
	for entry := c.Seek(nil, index.Forward); ; {
		b := e.index.newLayerBuilder(nil)
		var last []byte
		for ; entry != nil; entry = c.Step() {
			fills := len(gaps) > 0 && startsGap(gaps, entry.Key)
			needless := spent(entry) && (fills || !mayLack(p.gaps, entry.Key))
			if !needless && b.layer.bytes >= pieceBytes && len(result)+1 < pieces {
				break
			}
			if fills {
				gaps = without(gaps, onlyKey(entry.Key))
			}
			if needless {
				continue
			}
			b.layer.count(entry, 1)
			b.write(entry)
			last = entry.Key
		}
		l, r, err := b.finish()
		if err = cmp.Or(c.Err(), err); err != nil {
			return nil, err
		}
		var layers []*layer
		if l != nil {
			if err := e.index.buildFilters(l, p.focus(), true); err != nil {
				return nil, err
			}
			e.store(l, r, true)
			layers = []*layer{l}
		}
		result = append(result, newPartition(lower, layers, p.changed))
		if entry == nil {
			break
		}
		lower = slices.Clone(separator(last, entry.Key))
	}
	switch {
	case len(result) > 1:
		e.compactions.Split++
	case len(p.layers) > 0:
		e.compactions.Major++
	default:
		e.compactions.Minor++
	}
	left := notes{gaps: gaps, strays: p.strays}
	return left.remadeAs(result...), nil
}

// join makes one partition of two neighbours, which have no range tombstones.
func (e *Edit) join(left, right *partition) ([]*partition, error) {
	e.compactions.Merge++
	both := newPartition(left.lower, slices.Concat(left.layers, right.layers), max(left.changed, right.changed))
	both.gaps, both.strays = unite(left.gaps, right.gaps), unite(left.strays, right.strays)
	if len(left.layers) == 0 || len(right.layers) == 0 {
		return []*partition{both}, nil
	}
	return e.consolidate(both, nil, true)
}
