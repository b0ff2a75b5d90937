package bundle

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/kv"
)

// tableSize is a power of two, and well above the number of changes that maxCost allows.
const tableSize = 2048

// A bundle holds the last change of each key.
type bundle struct {
	changes
	// table is a hash table with linear probing. A slot holds a place in the list plus one, or 0.
	table [tableSize]uint16
	order []uint16 // for stage
}

// slot returns the slot that key has or would get.
func (b *bundle) slot(key []byte, hash uint32) *uint16 {
	for i := hash; ; i++ {
		slot := &b.table[i%tableSize]
		if *slot == 0 {
			return slot
		}
		if c := &b.list[*slot-1]; c.hash == hash && bytes.Equal(b.key(c), key) {
			return slot
		}
	}
}

// find returns the change of key, or nil. The bundle may be nil.
func (b *bundle) find(key []byte, hash uint32) *change {
	if b == nil {
		return nil
	}
	slot := *b.slot(key, hash)
	if slot == 0 {
		return nil
	}
	return &b.list[slot-1]
}

func (b *bundle) has(key []byte) bool { return b.find(key, hashOf(key)) != nil }

// meets reports whether a key lies within the bounds of an iterator.
func (b *bundle) meets(lower, upper []byte) bool {
	for i := range b.list {
		if key := b.key(&b.list[i]); bytes.Compare(key, lower) >= 0 && (upper == nil || bytes.Compare(key, upper) < 0) {
			return true
		}
	}
	return false
}

// add takes all of a batch's changes, or none if they may not fit.
func (b *bundle) add(from *changes) bool {
	if b.cost()+from.cost() > maxCost {
		return false
	}
	for _, c := range from.list {
		data, slot := from.all(&c), b.slot(from.key(&c), c.hash)
		if *slot == 0 {
			b.list = append(b.list, change{})
			*slot = uint16(len(b.list))
		} else {
			old := &b.list[*slot-1]
			c.isNew, c.start, c.room = old.isNew, old.start, old.room
		}
		if len(data) <= int(c.room) {
			copy(b.bytes[c.start:], data)
		} else {
			c.start, c.room, b.bytes = uint16(len(b.bytes)), uint16(len(data)), append(b.bytes, data...)
		}
		b.list[*slot-1] = c
	}
	return true
}

// stage adds the changes to a batch in the order of their keys, so that a store which packs values as they come keeps
// those of one directory together. A key that came and went within the bundle is left out.
func (b *bundle) stage(to kv.Batch) {
	b.order = b.order[:0]
	for i, c := range b.list {
		if !c.deleted || !c.isNew {
			b.order = append(b.order, uint16(i))
		}
	}
	slices.SortFunc(b.order, func(i, j uint16) int { return bytes.Compare(b.key(&b.list[i]), b.key(&b.list[j])) })
	for _, i := range b.order {
		b.stageOne(to, &b.list[i])
	}
}

func (b *bundle) reset() {
	b.changes.reset()
	clear(b.table[:])
}
