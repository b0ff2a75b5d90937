package commit

import (
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Batch is writes that are committed together, in order. Its caller has checked their limits. The zero value is empty.
type Batch struct {
	// Log entries, with their placements as hints.
	entries pack.List

	count, deletes, putBytes int
	// tableRoom is the most that the writes take in a memtable.
	tableRoom   int
	hasHot      bool
	largestAuto int
	// original is set on a copy whose values are compressed.
	original *Batch
}

// Put adds a put.
func (b *Batch) Put(key, value, tag []byte, placement homes.Placement) {
	b.entries.Append(pack.Put, uint8(placement), key, value, tag)
	b.count++
	b.putBytes += len(key) + len(value)
	b.tableRoom += logtable.RoomFor(pack.Put, key, tag)
	if placement == homes.Inline && len(value) <= pack.MaxInline {
		b.tableRoom += len(value)
	}
	b.hasHot = b.hasHot || placement == homes.Hot
	if placement == homes.Auto {
		b.largestAuto = max(b.largestAuto, len(value))
	}
}

// Delete adds a delete.
func (b *Batch) Delete(key []byte) { b.addDelete(pack.Delete, key, nil) }

// DeleteRange adds the delete of a range that is not empty. A nil end is no bound.
func (b *Batch) DeleteRange(start, end []byte) { b.addDelete(pack.DeleteRange, start, end) }

func (b *Batch) addDelete(op pack.Op, key, end []byte) {
	b.entries.Append(op, uint8(homes.Auto), key, end, nil)
	b.count++
	b.deletes++
	b.tableRoom += logtable.RoomFor(op, key, end)
}

// Len returns the number of writes.
func (b *Batch) Len() int { return b.count }

// Entries returns the writes, as log entries. The caller only reads them.
func (b *Batch) Entries() *pack.List { return &b.entries }

// Reset empties the batch, and keeps its memory.
func (b *Batch) Reset() {
	b.entries.Reset()
	*b = Batch{entries: b.entries}
}

func (b *Batch) request(cost int64) admission.Request {
	return admission.Request{Cost: cost, Writes: b.count, Deletes: b.deletes, PutBytes: b.putBytes}
}
