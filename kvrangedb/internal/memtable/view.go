package memtable

import (
	"iter"

	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// View is a table as it was after some commit.
type View struct {
	table  *Table
	ranges *rangeSet
	end    ref
}

// View returns the table as of its last Publish.
func (t *Table) View() View {
	v := View{table: t, end: t.published.Load()}
	// The set is published first. If it is ahead, its commit is whole, and the view takes that in too.
	if v.ranges = t.ranges.Load(); v.ranges != nil {
		v.end = max(v.end, v.ranges.end)
	}
	return v
}

// Empty reports whether the view has no entry and no range delete.
func (v View) Empty() bool { return v.end == firstRef }

// visible returns the newest of at and its earlier versions that is in the view.
func (v View) visible(at ref) ref {
	for at >= v.end {
		at = v.table.previous(at)
	}
	return at
}

// Get fills in the newest entry for key, and reports whether there is one. A range delete counts as a tombstone.
func (v View) Get(hash uint64, key []byte, e *lsm.Entry) bool {
	if v.Empty() {
		return false
	}
	_, at := v.table.find(hash, key)
	at = v.visible(at)
	if v.ranges.deletedAt(key) > at {
		*e = lsm.Entry{Flags: lsm.Deleted}
		return true
	}
	if at != 0 {
		v.table.read(at, e)
	}
	return at != 0
}

// Changed reports whether t has a write to key that since lacks. Since is a view of t, or of an older table.
func (t *Table) Changed(since View, hash uint64, key []byte) bool {
	_, at := t.find(hash, key)
	if since.table != t {
		since.end = firstRef
	}
	return max(at, t.ranges.Load().deletedAt(key)) >= since.end
}

// Ranges returns the deleted ranges, in key order.
func (v View) Ranges() []lsm.Range {
	var ranges []lsm.Range
	if v.ranges != nil {
		v.ranges.tree.Scan(func(i interval) bool {
			ranges = append(ranges, i.Range)
			return true
		})
	}
	return ranges
}

// Survivors yields, in key order, what the index needs of a table that takes no more writes. The entries come
// after the table's Ranges. It calls drop with each entry that it leaves out.
func (t *Table) Survivors(space *SortSpace, drop func(*lsm.Entry)) iter.Seq[lsm.Entry] {
	return func(yield func(lsm.Entry) bool) {
		v := t.View()
		var batch [64]lsm.Entry
		var older lsm.Entry
		for items := t.sortAll(space); len(items) > 0; {
			// Reading ahead lets the processor overlap the cache misses.
			n := min(len(batch), len(items))
			for i := range n {
				t.read(items[i].at, &batch[i])
			}
			for i := range n {
				e, at := &batch[i], items[i].at
				deleted := v.ranges.deletedAt(e.Key) > at
				if deleted {
					*e = lsm.Entry{Key: e.Key, Flags: lsm.Deleted}
				} else {
					at = t.previous(at)
				}
				for ; at != 0; at = t.previous(at) {
					t.read(at, &older)
					e.Supersede(&older)
					drop(&older)
				}
				if (!deleted || e.Flags&lsm.Stale != 0) && !yield(*e) {
					return
				}
			}
			items = items[n:]
		}
	}
}
