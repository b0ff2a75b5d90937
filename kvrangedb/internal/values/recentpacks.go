package values

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// recentPacks holds the packs of small values that were read last. Values that were written together tend to be read
// together, such as the rows of a directory, and then cost one device read and not one each.
//
// The bytes are not verified: whoever takes an entry verifies it. A trim drops only what no reader needs, so a copy
// from before or after one will do.
type recentPacks struct {
	share *memory.Share
	// slots makes them when it is first called.
	slots    func() []packSlot
	used     atomic.Int64
	capacity int64
	hand     atomic.Uint32 // the slot that was dropped last
	// The longest entry whose neighbours are worth keeping.
	small uint32
}

const (
	// A stored pack is about one part in framingShare longer than its keys and values.
	framingShare = 4
	// A value is small if a pack holds this many like it.
	minNeighbours = 8
)

// packSlot keeps its buffer from one pack to the next, so that a miss allocates nothing.
type packSlot struct {
	mu    sync.Mutex
	id    record.ID
	value []byte
}

func (c *recentPacks) init(share *memory.Share, capacity int64, packSize int) {
	c.slots = sync.OnceValue(func() []packSlot { return make([]packSlot, 1+capacity/int64(packSize+packSize/framingShare)) })
	c.share, c.capacity, c.small = share, capacity, uint32(packSize/minNeighbours)
}

func (c *recentPacks) slot(id record.ID) *packSlot {
	slots := c.slots()
	return &slots[uint64(id.Salt(0))*uint64(len(slots))>>32]
}

// lend passes use a pack, which is read-only, and reports whether it was there.
func (c *recentPacks) lend(id record.ID, use func(value []byte)) bool {
	s := c.slot(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id == id {
		use(s.value)
	}
	return s.id == id
}

// put keeps a copy of a pack, in place of the one in its slot and, if it needs their room, of others.
func (c *recentPacks) put(id record.ID, value []byte) {
	if !c.fill(c.slot(id), id, value) {
		return
	}
	if excess := c.used.Load() - c.capacity; excess > 0 {
		c.drop(excess)
	}
	c.share.Trim()
}

func (c *recentPacks) fill(s *packSlot, id record.ID, value []byte) (grew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.id = record.ID{} // in case the medium fails during the copy
	grew = len(value) > cap(s.value)
	if grew {
		c.setBuffer(s, slices.Grow([]byte(nil), len(value)))
	}
	s.value = append(s.value[:0], value...)
	s.id = id
	return grew
}

// setBuffer needs the slot's lock.
func (c *recentPacks) setBuffer(s *packSlot, buffer []byte) {
	change := int64(cap(buffer) - cap(s.value))
	s.id, s.value = record.ID{}, buffer
	c.used.Add(change)
	c.share.Add(change)
}

func (c *recentPacks) empty(s *packSlot) (freed int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	freed = int64(cap(s.value))
	c.setBuffer(s, nil)
	return freed
}

// drop empties slots in turn until so many bytes are free, and returns how many are.
func (c *recentPacks) drop(bytes int64) (freed int64) {
	slots := c.slots()
	for i := 0; i < len(slots) && freed < bytes; i++ {
		freed += c.empty(&slots[c.hand.Add(1)%uint32(len(slots))])
	}
	return freed
}

func (c *recentPacks) forget(id record.ID) { c.empty(c.slot(id)) }
