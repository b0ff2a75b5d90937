// Package memtable holds the index entries of recent commits, until a flush adds them to the index.
//
// A write only appends to an arena and sets one slot of a hash table. Order is made behind the writer's back, by
// sorting a chunk of the arena at a time. Neither structure holds a pointer for the Go collector.
//
// An entry's offset in the arena is its sequence number, so a snapshot is just a length.
package memtable

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/index"
)

var seed = maphash.MakeSeed()

// Hash returns what the methods that look a key up want with it.
func Hash(key []byte) uint64 { return maphash.Bytes(seed, key) }

// RangeOverhead is what a range delete counts for, besides its bounds.
const RangeOverhead = 128

// Table takes writes from one goroutine at a time, beside any number of readers.
type Table struct {
	storage atomic.Pointer[storage]
	// The end of the last whole commit.
	published atomic.Uint32
	ranges    atomic.Pointer[rangeSet]
	// It is full at either of these.
	maxUsed, maxEntries int

	buildingRanges sync.Mutex

	ordering

	_ [64]byte // the writer's own fields are on another cache line than those that readers load

	used    ref
	charged int // used, and the range deletes
	entries int
	// roomFor is how many entries the storage has slots for.
	roomFor int
	// draft has the range deletes of a commit that is not published yet, if it has any.
	draft *rangeSet
}

const (
	// A table starts with no more memory than this, and takes growth times as much whenever that is used up.
	firstSize, firstEntries = 4 << 10, 80
	growth                  = 4
)

// New returns a table that takes size bytes, in up to maxEntries entries. Its memory grows with its contents.
func New(size, maxEntries int) *Table {
	return newTable(size, maxEntries, min(size, firstSize), min(maxEntries, firstEntries))
}

// NewWhole is New for a table that is likely to fill, and so is spared growing.
func NewWhole(size, maxEntries int) *Table { return newTable(size, maxEntries, size, maxEntries) }

func newTable(size, maxEntries, startSize, startEntries int) *Table {
	s := &storage{make([]byte, firstRef+startSize), make([]atomic.Uint64, slotsFor(startEntries))}
	return tableOn(s, startEntries, firstRef+size, maxEntries)
}

func tableOn(s *storage, roomFor, maxUsed, maxEntries int) *Table {
	t := &Table{used: firstRef, charged: firstRef, roomFor: roomFor, maxUsed: maxUsed, maxEntries: maxEntries}
	t.storage.Store(s)
	t.published.Store(firstRef)
	t.order.Store(&order{longEnd: firstRef, end: firstRef})
	return t
}

// HasSize reports whether t was made with these arguments.
func (t *Table) HasSize(size, maxEntries int) bool {
	return t.maxUsed == firstRef+size && t.maxEntries == maxEntries
}

// Recycle returns an empty table in t's memory, which spares the page faults of a new one. No snapshot or entry of t
// may be in use.
func (t *Table) Recycle() *Table {
	t.abandonOrder()
	s := t.storage.Load()
	clear(s.slots)
	invariants.Spoil(s.arena[firstRef:t.used])
	return tableOn(s, t.roomFor, t.maxUsed, t.maxEntries)
}

// Fits reports whether there is room for more entries, of size bytes in all.
func (t *Table) Fits(size, entries int) bool {
	return t.charged+size <= t.maxUsed && t.entries+entries <= t.maxEntries
}

// Fill returns how full the table is, from 0 to 1.
func (t *Table) Fill() float64 {
	return max(float64(t.charged)/float64(t.maxUsed), float64(t.entries)/float64(t.maxEntries))
}

// Memory returns the bytes that the table takes, but for its order. Any goroutine may ask.
func (t *Table) Memory() int { return t.storage.Load().memory() }

// Used returns the bytes of the published entries. Any goroutine may ask.
func (t *Table) Used() int { return int(t.published.Load() - firstRef) }

// Touch brings in the slot that Add will need, so that the caller does not wait for memory while it holds a lock.
// It is safe even on a table that was recycled.
func (t *Table) Touch(hash uint64) { cpu.Prefetch(t.storage.Load().slot(hash, 0)) }

// Add copies in an entry that Fits. Readers see it after Publish.
func (t *Table) Add(hash uint64, e *index.Entry) {
	s := t.makeRoom(e)
	slot, previous := s.find(hash, e.Key)
	slot.Store(hash>>32<<32 | uint64(t.append(s, previous, e)))
}

// makeRoom returns a storage that has room for e.
func (t *Table) makeRoom(e *index.Entry) *storage {
	if size := EntryOverhead + len(e.Key) + len(e.Payload); !t.HasStorageFor(size, 1) {
		t.Grow(size, 1)
	}
	return t.storage.Load()
}

func (t *Table) append(s *storage, previous ref, e *index.Entry) ref {
	at := t.used
	size := s.write(at, previous, e)
	t.used += ref(size)
	t.charged += size
	t.entries++
	if at/chunkSize != t.used/chunkSize {
		t.chunkWritten(t.used)
	}
	return at
}

// Publish shows readers, at one stroke, all that was added since it was last called.
func (t *Table) Publish() {
	if t.draft != nil {
		t.draft.end = t.used
		t.ranges.Store(t.draft)
		t.draft = nil
	}
	t.published.Store(t.used)
}
