package memtable

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
)

// storage is a table's entries, and the hash table that finds each key's newest.
//
//	entry   = previous version (u32) | flags (u8) | payload length (u8) | key length (u16) | key | payload | [lineage]
//	lineage = number of earlier versions (u32) | a shortcut to one of them (u32)
//
// Only an entry that has a previous version has a lineage. One with no key stands for a range delete.
//
// A table grows by moving to a larger storage, where each entry has the same offset. The old one stays right for all
// that was published by then, so a reader need only load the storage after it has learnt which entries it wants.
type storage struct {
	arena []byte
	// The top half of a key's hash and its newest entry, or zero.
	slots []atomic.Uint64
}

const headerSize, lineageSize, slotSize = 8, 8, 8

// EntryOverhead is the most that an entry takes besides its key and payload.
const EntryOverhead = headerSize + lineageSize

// ref is an entry's offset. Zero is none.
type ref = uint32

const firstRef = headerSize

// slotsFor leaves at least a third of the slots free.
func slotsFor(entries int) int { return 1 << bits.Len(uint(entries+entries/2)) }

func (s *storage) memory() int { return len(s.arena) + slotSize*len(s.slots) }

// grown returns a copy of s, of which used bytes are filled, in other sizes.
func (s *storage) grown(used ref, arenaSize, slots int) *storage {
	next := &storage{make([]byte, arenaSize), make([]atomic.Uint64, slots)}
	copy(next.arena, s.arena[:used])
	for i := range s.slots {
		if taken := s.slots[i].Load(); taken != 0 {
			step := uint64(0)
			for next.slot(taken, step).Load() != 0 {
				step++
			}
			next.slot(taken, step).Store(taken)
		}
	}
	return next
}

// slot returns where the search for a hash starts, if i is 0, or is after i steps.
func (s *storage) slot(hash, i uint64) *atomic.Uint64 {
	return &s.slots[(hash>>32+i)&uint64(len(s.slots)-1)]
}

// find returns the slot of key, and its newest entry.
func (s *storage) find(hash uint64, key []byte) (*atomic.Uint64, ref) {
	for i := uint64(0); ; i++ {
		slot := s.slot(hash, i)
		taken := slot.Load()
		if taken == 0 || taken>>32 == hash>>32 && bytes.Equal(s.key(ref(taken)), key) {
			return slot, ref(taken)
		}
	}
}

// write puts an entry at an offset, and returns its size.
func (s *storage) write(at, previous ref, e *index.Entry) int {
	b := s.arena[at:]
	binary.LittleEndian.PutUint64(b, uint64(previous)|uint64(e.Flags)<<32|uint64(len(e.Payload))<<40|uint64(len(e.Key))<<48)
	size := headerSize + copy(b[headerSize:], e.Key)
	size += copy(b[size:], e.Payload)
	if previous == 0 {
		return size
	}
	earlier, previousShortcut := s.lineage(previous)
	n, shortcut := earlier+1, previous
	if shortcutLength(n) > 1 {
		_, shortcut = s.lineage(previousShortcut)
	}
	binary.LittleEndian.PutUint64(b[size:], uint64(n)|uint64(shortcut)<<32)
	return size + lineageSize
}

// shortcutLength returns how many versions back the shortcut of version n leads: the last term when n is written
// greedily as a sum of numbers 2^k - 1. These are Myers's jump pointers. Each is one step, or one step and the next two
// shortcuts, and any version is reached in a logarithmic number of them.
func shortcutLength(n uint32) uint32 {
	for {
		term := uint32(1)<<(bits.Len32(n+1)-1) - 1
		if term == n {
			return n
		}
		n -= term
	}
}

func (s *storage) lineage(at ref) (earlier uint32, shortcut ref) {
	head := binary.LittleEndian.Uint64(s.arena[at:])
	if ref(head) == 0 {
		return 0, 0
	}
	lineage := binary.LittleEndian.Uint64(s.arena[at+headerSize+ref(head>>48)+ref(uint8(head>>40)):])
	return uint32(lineage), ref(lineage >> 32)
}

// before returns the newest of at and its earlier versions that lies before end, or zero.
func (s *storage) before(end, at ref) ref {
	for at >= end {
		at = s.stepBack(end, at)
	}
	return at
}

// stepBack goes to an earlier version, and skips only those that do not lie before end.
func (s *storage) stepBack(end, at ref) ref {
	if _, shortcut := s.lineage(at); shortcut >= end {
		return shortcut
	}
	return s.previous(at)
}

func (s *storage) previous(at ref) ref { return binary.LittleEndian.Uint32(s.arena[at:]) }

func (s *storage) key(at ref) []byte {
	return s.arena[at+headerSize:][:binary.LittleEndian.Uint16(s.arena[at+6:])]
}

// next returns the entry that follows in the arena.
func (s *storage) next(at ref) ref {
	head := binary.LittleEndian.Uint64(s.arena[at:])
	return at + headerSize + ref(head>>48) + ref(uint8(head>>40)) + lineageSize*min(ref(head), 1)
}

func (s *storage) read(at ref, e *index.Entry) {
	head := binary.LittleEndian.Uint64(s.arena[at:])
	key := at + headerSize
	payload := key + ref(head>>48)
	end := payload + ref(uint8(head>>40))
	e.Flags, e.Key, e.Payload = index.Flags(head>>32), s.arena[key:payload:payload], s.arena[payload:end:end]
}
