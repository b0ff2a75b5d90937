package lsm

import (
	"iter"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Version is the index at one moment.
type Version struct {
	index       *Index
	partitions  []*partition
	lowers      keyList
	number      uint64
	compactions index.Compactions
}

func (x *Index) newVersion(partitions []*partition, number uint64, compactions index.Compactions) *Version {
	v := &Version{index: x, partitions: partitions, number: number, compactions: compactions}
	lowers := make([][]byte, len(partitions))
	for i, p := range partitions {
		lowers[i] = p.lower
	}
	v.lowers = newKeyList(lowers)
	return v
}

// Number grows with each edit. It is 0 for a version that was loaded.
func (v *Version) Number() uint64 { return v.number }

// upper returns the end of partition i, which is nil for the last.
func (v *Version) upper(i int) []byte {
	if i+1 == len(v.partitions) {
		return nil
	}
	return v.partitions[i+1].lower
}

// keys returns the range of partition i.
func (v *Version) keys(i int) index.Range {
	return index.Range{Start: v.partitions[i].lower, End: v.upper(i)}
}

// Find is Get, except that it leaves the blocks alone if the translation filter says that the key's home can answer.
func (v *Version) Find(key []byte, e *index.Entry, tally *index.Tally) (index.Verdict, error) {
	p := v.partitions[v.lowers.find(key)]
	if len(p.layers) > 1 {
		v.index.warm(p, len(p.layers)-1)
	}
	if p.concern(key) {
		found, err := v.index.getNoted(p, key, e, tally)
		if !found {
			return index.Absent, err
		}
		return index.Found, nil
	}
	if p.direct > 0 && !v.index.mayTranslate(p.layers, key) {
		if v.index.mayContain(p.layers, key, tally) {
			return index.AskHome, nil
		}
		return index.Absent, nil
	}
	if found, err := v.index.lookup(p.layers, key, e, tally); !found {
		if err == nil {
			err = p.lost
		}
		return index.Absent, err
	}
	return index.Found, nil
}

// Get fills in the entry for key, which may be a tombstone, and reports whether there is one.
// With a nil tally it leaves the cache as it is.
func (v *Version) Get(key []byte, e *index.Entry, tally *index.Tally) (bool, error) {
	p := v.partitions[v.lowers.find(key)]
	if p.lost != nil {
		return false, p.lost
	}
	if p.concern(key) {
		return v.index.getNoted(p, key, e, tally)
	}
	return v.index.lookup(p.layers, key, e, tally)
}

// MayHaveHome reports whether the filters allow that key has a home. It reads no block, and is false if they cannot tell.
func (v *Version) MayHaveHome(key []byte) bool {
	p := v.partitions[v.lowers.find(key)]
	return p.hasHomes() && v.index.Filter != nil && v.index.mayContain(p.layers, key, nil)
}

// Objects yields every object that the version's partitions have on the device.
func (v *Version) Objects() iter.Seq[record.Ref] {
	return func(yield func(record.Ref) bool) {
		for _, p := range v.partitions {
			for _, l := range p.layers {
				for ref := range l.objects() {
					if !yield(ref) {
						return
					}
				}
			}
		}
	}
}

// Backlogs yields the partitions that are ready for write-back, in key order.
func (v *Version) Backlogs() iter.Seq[index.Backlog] {
	return func(yield func(index.Backlog) bool) {
		for i, p := range v.partitions {
			if len(p.layers) == 1 && p.stale > 0 && p.compactable() &&
				!yield(index.Backlog{Range: v.keys(i), Stale: p.stale, Keys: p.keys, Changed: p.changed}) {
				return
			}
		}
	}
}
