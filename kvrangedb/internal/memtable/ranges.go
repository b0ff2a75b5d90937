package memtable

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/internal/index"
)

// interval is keys whose entries are deleted if they are older than at.
type interval struct {
	index.Range
	at ref
}

// rangeSet is a table's range deletes up to one of them. What it holds never changes.
//
// A delete only links a new set to the last. As with keys, order is made when a reader first asks for it.
type rangeSet struct {
	last interval
	// The end of the commit that made it, which is set before it is published.
	end ref
	// tree has all the deletes as disjoint intervals, once it is built.
	tree atomic.Pointer[btree.BTreeG[interval]]

	// building is the table's, and guards earlier, which is dropped once there is a tree.
	building *sync.Mutex
	earlier  *rangeSet
}

// DeleteRange deletes the keys of r, in this table and in all that is older. It counts as one entry, of
// RangeOverhead and the bounds. Readers see it after Publish.
func (t *Table) DeleteRange(r index.Range) {
	if r.Empty() {
		return
	}
	var placeholder index.Entry
	at := t.append(t.makeRoom(&placeholder), 0, &placeholder)
	t.charged += RangeOverhead - headerSize + len(r.Start) + len(r.End)
	own := index.Range{Start: append([]byte{}, r.Start...), End: slices.Clone(r.End)}
	t.draft = &rangeSet{last: interval{own, at}, building: &t.buildingRanges, earlier: cmp.Or(t.draft, t.ranges.Load())}
}

// intervals returns the deletes as disjoint intervals, which are read-only.
func (s *rangeSet) intervals() *btree.BTreeG[interval] {
	if tree := s.tree.Load(); tree != nil {
		return tree
	}
	s.building.Lock()
	defer s.building.Unlock()
	var missing []interval
	built := s
	for ; built != nil && built.tree.Load() == nil; built = built.earlier {
		missing = append(missing, built.last)
	}
	if built == s {
		return s.tree.Load()
	}
	var tree *btree.BTreeG[interval]
	if built != nil {
		tree = built.tree.Load().Copy() // it shares the nodes that do not change
	} else {
		less := func(a, b interval) bool { return bytes.Compare(a.Start, b.Start) < 0 }
		tree = btree.NewBTreeGOptions(less, btree.Options{Degree: 8, NoLocks: true})
	}
	for _, added := range slices.Backward(missing) {
		layOver(tree, added)
	}
	s.earlier = nil
	s.tree.Store(tree)
	return tree
}

// layOver adds an interval that is newer than all in the tree.
func layOver(tree *btree.BTreeG[interval], added interval) {
	from, _ := covering(tree, added.Start)
	if from.at == 0 {
		from = added
	}
	var overlapped []interval
	tree.Ascend(from, func(old interval) bool {
		overlaps := !old.Intersect(added.Range).Empty()
		if overlaps {
			overlapped = append(overlapped, old)
		}
		return overlaps
	})
	for _, old := range overlapped {
		tree.Delete(old)
		if bytes.Compare(old.Start, added.Start) < 0 {
			tree.Set(interval{index.Range{Start: old.Start, End: added.Start}, old.at})
		}
		if rest := (index.Range{Start: added.End, End: old.End}); added.End != nil && !rest.Empty() {
			tree.Set(interval{rest, old.at})
		}
	}
	tree.Set(added)
}

func covering(tree *btree.BTreeG[interval], key []byte) (found interval, ok bool) {
	tree.Descend(interval{Range: index.Range{Start: key}}, func(last interval) bool {
		ok = last.Contains(key)
		if ok {
			found = last
		}
		return false
	})
	return found, ok
}

// deletedAt returns the newest range delete that covers key, or zero.
func (s *rangeSet) deletedAt(key []byte) ref {
	if s == nil {
		return 0
	}
	found, _ := covering(s.intervals(), key)
	return found.at
}

// masked is a cursor over older entries that jumps over deleted ranges.
type masked struct {
	index.Cursor
	ranges *rangeSet
	dir    index.Direction
	jumps  *int
}

func (m *masked) Seek(key []byte, dir index.Direction) *index.Entry {
	m.dir = dir
	return m.skip(m.Cursor.Seek(key, dir))
}

func (m *masked) Step() *index.Entry { return m.skip(m.Cursor.Step()) }

func (m *masked) skip(e *index.Entry) *index.Entry {
	for e != nil {
		deleted, ok := covering(m.ranges.intervals(), e.Key)
		if !ok {
			break
		}
		*m.jumps++
		beyond := deleted.End
		if m.dir == index.Backward {
			beyond = deleted.Start
		}
		if len(beyond) == 0 {
			return nil
		}
		e = m.Cursor.Seek(beyond, m.dir)
	}
	return e
}
