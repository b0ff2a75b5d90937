package memtable

import (
	"bytes"
	"slices"

	"github.com/tidwall/btree"

	"github.com/kvrangedb/kvr/internal/index"
)

// interval is keys whose entries are deleted if they are older than at.
type interval struct {
	index.Range
	at ref
}

// rangeSet is a table's range deletes, as disjoint intervals. It is never changed.
type rangeSet struct {
	tree *btree.BTreeG[interval]
	// The end of the commit that made it.
	end ref
}

// rangeDraft is the writer's copy of the set, with which it shares the nodes that have not changed.
type rangeDraft struct {
	tree    *btree.BTreeG[interval]
	changed bool
}

func (d *rangeDraft) publish(end ref) *rangeSet {
	d.changed = false
	return &rangeSet{d.tree.Copy(), end}
}

// DeleteRange deletes the keys of r, in this table and in all that is older. It counts as one entry, of
// RangeOverhead and the bounds. Readers see it after Publish.
func (t *Table) DeleteRange(r index.Range) {
	if r.Empty() {
		return
	}
	if t.draft == nil {
		less := func(a, b interval) bool { return bytes.Compare(a.Start, b.Start) < 0 }
		t.draft = &rangeDraft{tree: btree.NewBTreeGOptions(less, btree.Options{Degree: 8, NoLocks: true})}
	}
	placeholder := new(index.Entry)
	at := t.append(t.makeRoom(placeholder), 0, placeholder)
	added := interval{index.Range{Start: append([]byte{}, r.Start...), End: slices.Clone(r.End)}, at}
	t.charged += RangeOverhead - headerSize + len(r.Start) + len(r.End)

	tree := t.draft.tree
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
	t.draft.changed = true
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
	found, _ := covering(s.tree, key)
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
		deleted, ok := covering(m.ranges.tree, e.Key)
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
