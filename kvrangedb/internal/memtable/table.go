// Package memtable holds the index entries of recent commits, until a flush adds them to the index.
//
// A write only appends to an arena and sets one slot of a hash table. Order is made when a scan or the flush asks
// for it, by sorting what was written since the last time. Neither structure holds a pointer for the Go collector.
//
// An entry's offset in the arena is its sequence number, so a snapshot is just a length.
package memtable

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/index"
)

// EntryOverhead is what an entry takes besides its key and payload.
//
//	entry = previous version (u32) | flags (u8) | payload length (u8) | key length (u16) | key | payload
//
// An entry with no key stands for a range delete.
const EntryOverhead = 8

// RangeOverhead is what a range delete counts for, besides its bounds.
const RangeOverhead = 128

// ref is an entry's offset. Zero is none.
type ref = uint32

const firstRef = EntryOverhead

var seed = maphash.MakeSeed()

// Hash returns what the methods that look a key up want with it.
func Hash(key []byte) uint64 { return maphash.Bytes(seed, key) }

// Table takes writes from one goroutine at a time, beside any number of readers.
type Table struct {
	arena []byte
	// The top half of a key's hash and its newest entry, or zero.
	slots []atomic.Uint64
	// The end of the last whole commit.
	published atomic.Uint32
	ranges    atomic.Pointer[rangeSet]

	sortMu sync.Mutex
	order  atomic.Pointer[order]

	_ [64]byte // the writer's own fields are on another cache line than those that readers load

	used                ref
	charged             int // used, and the range deletes
	entries, maxEntries int
	draft               *rangeDraft
}

// New returns a table with room for size bytes, in up to maxEntries entries.
func New(size, maxEntries int) *Table {
	return newTable(make([]byte, firstRef+size), make([]atomic.Uint64, 1<<bits.Len(uint(maxEntries+maxEntries/2))), maxEntries)
}

// HasSize reports whether t was made with these arguments.
func (t *Table) HasSize(size, maxEntries int) bool {
	return len(t.arena) == firstRef+size && t.maxEntries == maxEntries
}

// Recycle returns an empty table in t's memory, which spares the page faults of a new one. No snapshot or entry of t
// may be in use.
func (t *Table) Recycle() *Table {
	clear(t.slots)
	invariants.Spoil(t.arena[firstRef:t.used])
	return newTable(t.arena, t.slots, t.maxEntries)
}

func newTable(arena []byte, slots []atomic.Uint64, maxEntries int) *Table {
	t := &Table{arena: arena, slots: slots, used: firstRef, charged: firstRef, maxEntries: maxEntries}
	t.published.Store(firstRef)
	t.order.Store(&order{end: firstRef})
	return t
}

// Fits reports whether there is room for more entries, of size bytes in all.
func (t *Table) Fits(size, entries int) bool {
	return t.charged+size <= len(t.arena) && t.entries+entries <= t.maxEntries
}

// Fill returns how full the table is, from 0 to 1.
func (t *Table) Fill() float64 {
	return max(float64(t.charged)/float64(len(t.arena)), float64(t.entries)/float64(t.maxEntries))
}

// Memory returns the bytes that the table takes when it is full, but for its order.
func (t *Table) Memory() int { return len(t.arena) + 8*len(t.slots) }

// Used returns the bytes of the published entries. Any goroutine may ask.
func (t *Table) Used() int { return int(t.published.Load() - firstRef) }

// Touch brings in the slot that Add will need, so that the caller does not wait for memory while it holds a lock.
// It is safe even on a table that was recycled.
func (t *Table) Touch(hash uint64) { cpu.Prefetch(&t.slots[hash&uint64(len(t.slots)-1)]) }

// find returns the slot of key, and its newest entry.
func (t *Table) find(hash uint64, key []byte) (*atomic.Uint64, ref) {
	mask := uint64(len(t.slots) - 1)
	for i := hash; ; i++ {
		slot := &t.slots[i&mask]
		s := slot.Load()
		if s == 0 || s>>32 == hash>>32 && bytes.Equal(t.key(ref(s)), key) {
			return slot, ref(s)
		}
	}
}

// Add copies in an entry that Fits. Readers see it after Publish.
func (t *Table) Add(hash uint64, e *index.Entry) {
	slot, previous := t.find(hash, e.Key)
	slot.Store(hash>>32<<32 | uint64(t.append(previous, e)))
}

func (t *Table) append(previous ref, e *index.Entry) ref {
	at := t.used
	b := t.arena[at:]
	binary.LittleEndian.PutUint64(b, uint64(previous)|uint64(e.Flags)<<32|uint64(len(e.Payload))<<40|uint64(len(e.Key))<<48)
	size := EntryOverhead + copy(b[EntryOverhead:], e.Key)
	size += copy(b[size:], e.Payload)
	t.used += ref(size)
	t.charged += size
	t.entries++
	return at
}

// Publish shows readers, at one stroke, all that was added since it was last called.
func (t *Table) Publish() {
	if t.draft != nil && t.draft.changed {
		t.ranges.Store(t.draft.publish(t.used))
	}
	t.published.Store(t.used)
}

func (t *Table) previous(at ref) ref { return binary.LittleEndian.Uint32(t.arena[at:]) }

func (t *Table) key(at ref) []byte {
	return t.arena[at+EntryOverhead:][:binary.LittleEndian.Uint16(t.arena[at+6:])]
}

// read fills in e, and returns the entry that follows in the arena.
func (t *Table) read(at ref, e *index.Entry) (next ref) {
	head := binary.LittleEndian.Uint64(t.arena[at:])
	key := at + EntryOverhead
	payload := key + ref(head>>48)
	next = payload + ref(uint8(head>>40))
	e.Flags, e.Key, e.Payload = index.Flags(head>>32), t.arena[key:payload:payload], t.arena[payload:next:next]
	return next
}
