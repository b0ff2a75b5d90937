package lsm

// Versions of different indexes on one device can share partitions, which is how a store is split, merged or
// checkpointed without copying it.

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// Cut makes a partition start at key. It copies the smaller side of the partition there, and gives the larger a
// new view over the runs that it has. No entry of that partition may be Direct or Stale.
func (e *Edit) Cut(key []byte) error {
	find := func() int { return e.index.newVersion(e.partitions, 0, index.Compactions{}).lowers.find(key) }
	i := find()
	if p := e.partitions[i]; bytes.Equal(p.lower, key) {
		return nil
	} else if len(p.layers) > 1 {
		folded, err := e.consolidate(p, nil, false)
		if err != nil {
			return err
		}
		e.partitions = slices.Concat(e.partitions[:i], folded, e.partitions[i+1:])
		return e.Cut(key)
	}
	halves, err := e.cut(e.partitions[i], slices.Clone(key))
	e.partitions = slices.Concat(e.partitions[:i], halves, e.partitions[i+1:])
	return err
}

func (e *Edit) cut(p *partition, key []byte) ([]*partition, error) {
	var entries []index.Entry
	c := e.stream(nil, p.layers)
	for entry := c.Seek(nil, index.Forward); entry != nil; entry = c.Step() {
		entries = append(entries, *entry)
	}
	if err := c.Err(); err != nil {
		return nil, err
	}
	at, _ := slices.BinarySearchFunc(entries, key, index.CompareKey)
	small, smallLower, largeLower := entries[:at], p.lower, key
	if 2*at > len(entries) {
		small, smallLower, largeLower = entries[at:], key, p.lower
	}
	copied, err := e.rewrite(newPartition(smallLower, nil, p.changed), index.NewSliceCursor(small), 0, 1)
	if err != nil {
		return nil, err
	}
	rest := []*partition{newPartition(p.lower, p.layers, p.changed)}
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
	rest[0].lower = largeLower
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
		added = from.(*Version).within(r)
	}
	start := old.lowers.find(r.Start)
	e.partitions = slices.Concat(e.partitions[:start], added, e.partitions[start+len(gone):])
	return nil
}

// Entries calls visit with every entry in the partitions that make up r, superseded ones too.
func (v *Version) Entries(r index.Range, visit func(*index.Entry)) error {
	for _, p := range v.within(r) {
		for _, l := range p.layers {
			if err := v.index.eachEntry(l, visit); err != nil {
				return err
			}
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
	x = New(peeking)

	refs := index.References{}
	for _, page := range pages {
		data, err := x.Objects.Get(page)
		if err != nil {
			return nil, err
		}
		in := wire.NewReader(data)
		descriptions := wire.List(in, readDescription)
		if err := in.Finish("directory page in " + page.ID().String()); err != nil {
			return nil, err
		}
		for _, d := range descriptions {
			for _, ref := range d.layers {
				if refs[ref] = known[ref]; refs[ref] != nil {
					continue
				}
				l, err := x.loadRunList(ref)
				if err != nil {
					return nil, err
				}
				refs[ref] = slices.Collect(l.objects())
			}
		}
	}
	return refs, nil
}
