package memtable

import (
	"iter"

	"github.com/kvrangedb/kvr/internal/index"
)

// Snapshot is a table as it was after some commit.
type Snapshot struct {
	table  *Table
	ranges *rangeSet
	end    ref
}

// Snapshot returns the table as of its last Publish.
func (t *Table) Snapshot() Snapshot {
	s := Snapshot{table: t, end: t.published.Load()}
	// The set is published first. If it is ahead, its commit is whole, and the snapshot takes that in too.
	s.ranges = t.ranges.Load()
	if s.ranges != nil {
		s.end = max(s.end, s.ranges.end)
	}
	return s
}

// Empty reports whether the snapshot has no entry and no range delete.
func (s Snapshot) Empty() bool { return s.end == firstRef }

// Get fills in the newest entry for key, and reports whether there is one. A range delete counts as a tombstone.
func (s Snapshot) Get(hash uint64, key []byte, e *index.Entry) bool {
	if s.Empty() {
		return false
	}
	stored := s.table.storage.Load()
	_, at := stored.find(hash, key)
	at = stored.before(s.end, at)
	if s.ranges.deletedAt(key) > at {
		*e = index.Entry{Flags: index.Deleted}
		return true
	}
	if at != 0 {
		stored.read(at, e)
	}
	return at != 0
}

// Changed reports whether t has a write to key that since lacks. Since is a snapshot of t, or of an older table.
func (t *Table) Changed(since Snapshot, hash uint64, key []byte) bool {
	_, at := t.storage.Load().find(hash, key)
	if since.table != t {
		since.end = firstRef
	}
	return max(at, t.ranges.Load().deletedAt(key)) >= since.end
}

// Ranges returns the deleted ranges, in key order.
func (s Snapshot) Ranges() []index.Range {
	var ranges []index.Range
	if s.ranges != nil {
		s.ranges.intervals().Scan(func(i interval) bool {
			ranges = append(ranges, i.Range)
			return true
		})
	}
	return ranges
}

// Survivors yields, in key order, what the index needs of a table that takes no more writes. The entries come
// after the table's Ranges. It calls drop with each entry that it leaves out.
func (t *Table) Survivors(space *SortSpace, drop func(*index.Entry)) iter.Seq[index.Entry] {
	return func(yield func(index.Entry) bool) {
		s, stored := t.Snapshot(), t.storage.Load()
		var batch [64]index.Entry
		var older index.Entry
		for items := t.sortAll(space); len(items) > 0; {
			// Reading ahead lets the processor overlap the cache misses.
			n := min(len(batch), len(items))
			for i := range n {
				stored.read(items[i].at, &batch[i])
			}
			for i := range n {
				e, at := &batch[i], items[i].at
				deleted := s.ranges.deletedAt(e.Key) > at
				if deleted {
					*e = index.Entry{Key: e.Key, Flags: index.Deleted}
				} else {
					at = stored.previous(at)
				}
				for ; at != 0; at = stored.previous(at) {
					stored.read(at, &older)
					e.Supersede(&older)
					drop(&older)
				}
				if (!deleted || e.Flags&index.Stale != 0) && !yield(*e) {
					return
				}
			}
			items = items[n:]
		}
	}
}
