package lsm

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Versions of different indexes on one device can share partitions, which is how a store is split, merged or
// checkpointed without copying it.

// Cut makes a partition start at key. It copies the smaller side of the partition there, and gives the larger a
// new view over the runs that it has. No entry of that partition may be Direct or Stale.
func (e *Edit) Cut(key []byte) error {
	if err := e.objects.Wait(); err != nil { // what the edit has written so far may be read here
		return err
	}
	find := func() int { return e.index.newVersion(e.partitions, 0, index.Compactions{}).lowers.find(key) }
	i := find()
	if p := e.partitions[i]; bytes.Equal(p.lower, key) {
		return nil
	} else if len(p.layers) > 1 || len(p.tombstones) > 0 {
		folded, err := e.consolidate(p, nil, false)
		if err != nil {
			return p.noteDamage(err)
		}
		e.partitions = slices.Concat(e.partitions[:i], folded, e.partitions[i+1:])
		return e.Cut(key)
	}
	halves, err := e.cut(e.partitions[i], slices.Clone(key))
	if err != nil {
		return e.partitions[i].noteDamage(err)
	}
	e.partitions = slices.Concat(e.partitions[:i], halves, e.partitions[i+1:])
	return nil
}

func (e *Edit) cut(p *partition, key []byte) ([]*partition, error) {
	var entries []index.Entry
	c := e.stream(nil, p, len(p.layers))
	for entry := c.Seek(nil, index.Forward); entry != nil; entry = c.Step() {
		entries = append(entries, *entry)
	}
	if err := c.Err(); err != nil {
		return nil, err
	}
	at, _ := slices.BinarySearchFunc(entries, key, index.CompareKey)
	small, smallKeys, largeKeys := entries[:at], index.Range{Start: p.lower, End: key}, index.Range{Start: key}
	if 2*at > len(entries) {
		small, smallKeys, largeKeys = entries[at:], largeKeys, smallKeys
	}
	smallSide, largeSide := newPartition(smallKeys.Start, nil, p.changed), newPartition(p.lower, p.layers, p.changed)
	smallSide.notes, largeSide.notes = p.rewritten(smallKeys), p.rewritten(largeKeys)
	copied, err := e.rewrite(smallSide, index.NewSliceCursor(small), 0, 1)
	if err != nil {
		return nil, err
	}
	rest := []*partition{largeSide}
	if len(small) > 0 {
		for i := range small {
			small[i] = index.Entry{Key: small[i].Key, Flags: index.Deleted}
		}
		drop := e.drop
		e.drop = func(*index.Entry) {} // they have only moved
		rest, err = e.consolidate(rest[0], small, false)
		if e.drop = drop; err != nil {
			return nil, err
		}
	}
	rest[0].lower = largeKeys.Start
	if 2*at > len(entries) {
		return append(rest, copied...), nil
	}
	return append(copied, rest...), nil
}

// within returns the partitions of v that make up r, whose bounds must be where partitions start.
func (v *Version) within(r index.Range) []*partition {
	end := len(v.partitions)
	if r.End != nil {
		end = v.lowers.find(r.End)
	}
	return v.partitions[v.lowers.find(r.Start):end]
}

// Replace gives the index, for the keys of r, the partitions that from has there. The bounds of r must be where
// partitions start, in both. The entries that this replaces are dropped, and their objects are obsolete.
func (e *Edit) Replace(r index.Range, from index.Version) error {
	if err := e.objects.Wait(); err != nil { // what a cut has written may be read here
		return err
	}
	old := e.index.newVersion(e.partitions, 0, index.Compactions{})
	gone := old.within(r)
	for _, p := range gone {
		for _, l := range p.layers {
			if err := e.index.eachEntry(l, e.drop); err != nil {
				return err
			}
		}
		e.retire(p.layers, nil)
	}
	added := []*partition{newPartition(gone[0].lower, nil, e.number)}
	if from != nil {
		var err error
		if added, err = e.index.takeOver(from.(*Version).within(r)); err != nil {
			return err
		}
	}
	start := old.lowers.find(r.Start)
	e.partitions = slices.Concat(e.partitions[:start], added, e.partitions[start+len(gone):])
	return nil
}

// takeOver returns partitions of another index with layers of their own, which that index's cache has no part in.
func (x *Index) takeOver(partitions []*partition) ([]*partition, error) {
	taken := make([]*partition, len(partitions))
	for i, p := range partitions {
		layers := slices.Clone(p.layers)
		for j, l := range layers {
			var err error
			switch {
			case l.kept():
			case l.protected():
				layers[j], err = x.decodeRunList(l.ref, l.appendRunList(nil))
			default:
				layers[j], err = x.loadLayer(l.ref)
			}
			if err != nil {
				return nil, err
			}
		}
		taken[i] = p.successor(layers, p.changed)
		taken[i].lost = p.lost
	}
	return taken, nil
}

// Entries calls visit with every entry in the partitions that make up r, superseded ones too.
func (v *Version) Entries(r index.Range, visit func(*index.Entry)) error {
	for _, p := range v.within(r) {
		for _, l := range p.layers {
			if err := v.index.eachEntry(l, visit); err != nil {
				return p.noteDamage(err)
			}
		}
	}
	return nil
}

// SomeEntries calls visit with every entry of the partitions that start at from, up to one edit's share of rewriting.
// It returns where the next one starts.
func (v *Version) SomeEntries(from []byte, visit func(*index.Entry)) (next []byte, err error) {
	i := v.lowers.find(from)
	for read := 0; i < len(v.partitions) && read < v.index.Sizes().Rewrite; i++ {
		p := v.partitions[i]
		if err := v.index.eachEntryHeld(p.layers, visit); err != nil {
			return nil, p.noteDamage(err)
		}
		read += p.bytes
	}
	return v.upper(i - 1), nil
}

// eachEntryHeld overlaps the reads of layers, as only the goroutine that edits the index may.
func (x *Index) eachEntryHeld(layers []*layer, visit func(*index.Entry)) error {
	defer x.hold(layers)()
	for _, l := range layers {
		if err := x.eachEntry(l, visit); err != nil {
			return err
		}
	}
	return nil
}

func (x *Index) eachEntry(l *layer, visit func(*index.Entry)) error {
	var c layerCursor
	c.open(x, l, nil)
	for e := c.Seek(nil, index.Forward); e != nil; e = c.Step() {
		visit(e)
	}
	return c.err
}

// References reads what the index that pages describe refers to, and keeps none of it in memory. The layers that
// known has are not read again.
func (x *Index) References(pages []record.Ref, known index.References) (index.References, error) {
	// Another writer may be deleting these objects, and a repair would bring them back.
	peeking := x.Config
	peeking.Objects = x.Objects.Peeking()
	peeking.Memory = nil
	x = New(peeking)

	refs := index.References{}
	for _, page := range pages {
		descriptions, err := x.readPage(page)
		if err != nil {
			return nil, err
		}
		for _, d := range descriptions {
			for _, listed := range d.layers {
				ref := listed.ref
				if ref.IsZero() {
					continue
				}
				if refs[ref] = known[ref]; refs[ref] != nil {
					continue
				}
				l, err := x.loadLayer(ref)
				if err != nil {
					return nil, err
				}
				refs[ref] = slices.Collect(l.objects())
			}
		}
	}
	return refs, nil
}
