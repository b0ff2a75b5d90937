package lsm

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Edit makes the next version of an index. It ends with Finish or Discard; after an error only Discard is of use.
type Edit struct {
	index *Index
	// from is the version that the edit changes, and compactions what it adds to that one's.
	from        *Version
	partitions  []*partition
	number      uint64
	compactions index.Compactions
	drop        func(*index.Entry)
	objects     *record.Objects

	// under is nil unless the edit must leave that version's layers alone. It has spared of them in the partition at hand.
	under  *Version
	spared int

	uncounted            bool
	keptBytes, rewritten int
	written, replaced    []*run
	stored, retired      []*layer
	obsolete             []record.Ref
	buf                  []byte
}

// Edit starts a change of v, which must be the newest version. Drop is called with each entry that the change
// removes because a newer one supersedes it.
func (v *Version) Edit(drop func(*index.Entry)) index.Edit {
	return &Edit{
		index: v.index, from: v, partitions: v.partitions, number: v.number + 1, drop: drop,
		objects: v.index.Objects.Draft(), keptBytes: keptBytes(v.partitions),
	}
}

func keptBytes(partitions []*partition) (sum int) {
	for _, p := range partitions {
		for _, l := range p.layers {
			if l.kept() {
				sum += l.bytes
			}
		}
	}
	return sum
}

// Objects returns the draft through which the edit writes.
func (e *Edit) Objects() *record.Objects { return e.objects }

// Add deletes the keys in ranges, then adds entries. Both are in key order, and do not overlap among themselves.
func (e *Edit) Add(entries iter.Seq[index.Entry], ranges []index.Range) error {
	return e.distribute(entries, ranges, e.addTo)
}

// ReplaceStale replaces Stale entries whose homes were put right. The new ones, in key order, inherit nothing.
// Their partitions must not have changed since Backlogs named them.
func (e *Edit) ReplaceStale(entries []index.Entry) error {
	return e.distribute(slices.Values(entries), nil, func(p *partition, entries []index.Entry) ([]*partition, error) {
		for i := range entries {
			entries[i].Flags |= index.WrittenBack
		}
		return e.consolidate(p, entries, false)
	})
}

// distribute hands each partition its share of ranges, then of entries.
func (e *Edit) distribute(entries iter.Seq[index.Entry], ranges []index.Range, apply func(*partition, []index.Entry) ([]*partition, error)) error {
	old := e.index.newVersion(e.partitions, 0, index.Compactions{})
	e.partitions = make([]*partition, 0, len(old.partitions))
	var share []index.Entry
	i, upper := 0, old.upper(0)
	endPartition := func() (err error) {
		p := old.partitions[i]
		var deleted []index.Range
		deleted, ranges = clip(ranges, old.keys(i))
		result := []*partition{e.deleteRanges(p, deleted)}
		if e.under != nil {
			e.spared = len(e.under.partitions[i].layers)
		}
		if len(share) > 0 {
			result, err = apply(result[0], share)
		}
		e.partitions, share = append(e.partitions, result...), share[:0]
		if i++; i < len(old.partitions) {
			upper = old.upper(i)
		}
		return cmp.Or(p.noteDamage(err), e.objects.Err())
	}
	for entry := range entries {
		for upper != nil && bytes.Compare(entry.Key, upper) >= 0 {
			if err := endPartition(); err != nil {
				return err
			}
		}
		if len(share) == cap(share) {
			share = slices.Grow(share, len(share)) // append would grow a long slice by only a quarter
		}
		share = append(share, entry)
	}
	for i < len(old.partitions) {
		if err := endPartition(); err != nil {
			return err
		}
	}
	return nil
}

// clip returns the parts of ranges that lie within keys, and ranges without those that end before.
func clip(ranges []index.Range, keys index.Range) (parts, rest []index.Range) {
	for len(ranges) > 0 && endsBy(ranges[0], keys.Start) {
		ranges = ranges[1:]
	}
	for _, r := range ranges {
		if r.Intersect(keys).Empty() {
			break
		}
		parts = append(parts, r.Intersect(keys))
	}
	return parts, ranges
}

// change replaces the partitions of old that are due by what apply makes of them, for as long as the budget lasts.
func (e *Edit) change(old *Version, due func(*partition) bool, apply func(*partition, index.Range) ([]*partition, error)) error {
	e.partitions = make([]*partition, 0, len(old.partitions))
	for i, p := range old.partitions {
		if !due(p) || !e.hasBudget() {
			e.partitions = append(e.partitions, p)
			continue
		}
		result, err := apply(p, old.keys(i))
		if err != nil {
			return p.noteDamage(err)
		}
		e.partitions = append(e.partitions, result...)
	}
	return nil
}

// Uncounted reports whether the edit has removed entries without a call of drop.
func (e *Edit) Uncounted() bool { return e.uncounted }

// Finish returns the new version, once all of it is on the device, and the objects that only older ones need.
func (e *Edit) Finish() (index.Version, []record.Ref, error) {
	if err := e.objects.Wait(); err != nil {
		return nil, nil, err
	}
	e.index.cache.replaceSections(e.retired, e.stored)
	for _, r := range e.replaced {
		e.index.cache.forget(r)
		e.obsolete = slices.AppendSeq(e.obsolete, r.objects())
	}
	e.index.chargeFor(e.partitions)
	return e.index.newVersion(e.partitions, e.number, e.from.compactions.Plus(e.compactions)), e.obsolete, nil
}

// Discard gives up the edit. The objects that it wrote are the caller's to delete.
func (e *Edit) Discard() {
	_ = e.objects.Wait() // they are not wanted, so neither is their error
	for _, r := range e.written {
		e.index.cache.forget(r)
	}
}
