package values

import (
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// recentPacks holds the packs of small values that were read last. Values that were written together tend to be read
// together, such as the rows of a directory, and then cost one device read and not one each.
//
// The bytes are not verified: whoever takes an entry verifies it. A trim drops only what no reader needs, so a copy
// from before or after one will do.
type recentPacks struct {
	slots    []atomic.Pointer[recentPack]
	used     atomic.Int64
	capacity int64
	// The longest entry whose neighbours are worth keeping.
	small uint32
}

const (
	// A stored pack is about one part in framingShare longer than its keys and values.
	framingShare = 4
	// A value is small if a pack holds this many like it.
	minNeighbours = 8
)

type recentPack struct {
	id    record.ID
	value []byte
}

func (p *recentPack) size() int64 {
	if p == nil {
		return 0
	}
	return int64(cap(p.value))
}

func (c *recentPacks) init(capacity int64, packSize int) {
	c.slots = make([]atomic.Pointer[recentPack], 1+capacity/int64(packSize+packSize/framingShare))
	c.capacity, c.small = capacity, uint32(packSize/minNeighbours)
}

func (c *recentPacks) slot(id record.ID) int {
	return int(uint64(id.Salt(0)) * uint64(len(c.slots)) >> 32)
}

// get returns the pack, which is read-only, or nil.
func (c *recentPacks) get(id record.ID) []byte {
	if p := c.slots[c.slot(id)].Load(); p != nil && p.id == id {
		return p.value
	}
	return nil
}

// put keeps a copy of a pack, in place of the one in its slot and, if it needs their room, those that follow.
func (c *recentPacks) put(id record.ID, value []byte) {
	slot := c.slot(id)
	c.set(slot, &recentPack{id, slices.Clone(value)})
	for i := 1; i <= len(c.slots) && c.used.Load() > c.capacity; i++ {
		c.set((slot+i)%len(c.slots), nil)
	}
}

func (c *recentPacks) set(slot int, p *recentPack) {
	c.used.Add(p.size() - c.slots[slot].Swap(p).size())
}

func (c *recentPacks) forget(id record.ID) { c.set(c.slot(id), nil) }

func (c *recentPacks) clear() {
	for slot := range c.slots {
		c.set(slot, nil)
	}
}
