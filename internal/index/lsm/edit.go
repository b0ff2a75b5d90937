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
	index       *Index
	partitions  []*partition
	number      uint64
	compactions index.Compactions
	drop        func(*index.Entry)

	keptBytes, rewritten int
	written, replaced    []*run
	obsolete             []record.Ref
	buf                  []byte
}

// Edit starts a change of v, which must be the newest version. Drop is called with each entry that the change
// removes because a newer one supersedes it.
func (v *Version) Edit(drop func(*index.Entry)) index.Edit {
	e := &Edit{index: v.index, partitions: v.partitions, number: v.number + 1, compactions: v.compactions, drop: drop}
	for _, p := range v.partitions {
		if len(p.layers) > 0 && p.layers[0].kept() {
			e.keptBytes += p.layers[0].bytes
		}
	}
	return e
}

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
		result, err := e.consolidate(p, entries, false)
		noteDamage(p, err)
		return result, err
	})
}

// distribute hands each partition its share of entries, with a tombstone for each of its keys in ranges.
func (e *Edit) distribute(entries iter.Seq[index.Entry], ranges []index.Range, apply func(*partition, []index.Entry) ([]*partition, error)) error {
	old := e.index.newVersion(e.partitions, 0, index.Compactions{})
	e.partitions = make([]*partition, 0, len(old.partitions))
	var share []index.Entry
	i, upper := 0, old.upper(0)
	endPartition := func() (err error) {
		for len(ranges) > 0 && ranges[0].End != nil && bytes.Compare(ranges[0].End, old.partitions[i].lower) <= 0 {
			ranges = ranges[1:]
		}
		if share, err = withTombstones(share, old, index.Range{old.partitions[i].lower, upper}, ranges); err != nil {
			return err
		}
		result := old.partitions[i : i+1]
		if len(share) > 0 {
			result, err = apply(result[0], share)
		}
		e.partitions, share = append(e.partitions, result...), share[:0]
		if i++; i < len(old.partitions) {
			upper = old.upper(i)
		}
		return cmp.Or(err, e.index.Objects.Err())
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

// withTombstones adds to entries a tombstone for each other key that v has both within and in ranges.
func withTombstones(entries []index.Entry, v *Version, within index.Range, ranges []index.Range) ([]index.Entry, error) {
	var merged []index.Entry
	var s scanner
	rest := entries
	for _, r := range ranges {
		if r = r.Intersect(within); r.Empty() {
			break
		}
		s.open(v, r, nil)
		for old := s.Seek(r.Start, index.Forward); old != nil && r.Contains(old.Key); old = s.Step() {
			for len(rest) > 0 && bytes.Compare(rest[0].Key, old.Key) < 0 {
				merged, rest = append(merged, rest[0]), rest[1:]
			}
			if old.Flags&index.Deleted == 0 && (len(rest) == 0 || !bytes.Equal(rest[0].Key, old.Key)) {
				merged = append(merged, index.Entry{Key: old.Key, Flags: index.Deleted})
			}
		}
		if s.err != nil {
			return nil, s.err
		}
	}
	if merged == nil {
		return entries, nil
	}
	return append(merged, rest...), nil
}

// Finish returns the new version, once all of it is on the device, and the objects that only older ones need.
func (e *Edit) Finish() (index.Version, []record.Ref, error) {
	if err := e.index.Objects.Wait(); err != nil {
		return nil, nil, err
	}
	for _, r := range e.replaced {
		e.index.cache.forget(r)
		e.obsolete = slices.AppendSeq(e.obsolete, r.objects())
	}
	return e.index.newVersion(e.partitions, e.number, e.compactions), e.obsolete, nil
}

// Discard gives up the edit. The objects that it wrote are the caller's to delete.
func (e *Edit) Discard() {
	_ = e.index.Objects.Wait() // they are not wanted, so neither is their error
	for _, r := range e.written {
		e.index.cache.forget(r)
	}
}
