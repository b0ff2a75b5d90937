package segstore

import (
	"sync"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/invariants"
)

const (
	// A table has leastShards, each halved as often as the checkpoint that it came from says.
	leastShards, maxSplits = 256, 12

	hashSize = 9
	minSlots = 8
)

// hash places a key in the table. The tag has 56 bits of the key's hash, over a byte that is never 0 and depends
// only on the key's first four bytes, with which a listing skips other prefixes without reading their records.
type hash struct {
	shard uint8
	tag   uint64
}

func hashKey(key []byte, seed uint64) hash {
	h := xxh3.HashSeed(key, seed)
	return hash{uint8(h), h&^0xFF | uint64(prefixByte(key))}
}

// shardIn returns the key's shard in a table of so many splits. A split leaves the two halves of a shard side by side.
func (h hash) shardIn(splits int) int {
	return (int(h.shard)<<16 | int(uint16(h.tag>>8))) << splits >> 16
}

func prefixByte(key []byte) uint8 {
	var prefix uint32
	if len(key) >= 4 {
		prefix = le.Uint32(key)
	}
	return uint8(prefix*0x9E3779B1>>8%255 + 1)
}

func (h hash) appendTo(b []byte) []byte { return le.AppendUint64(append(b, h.shard), h.tag) }
func decodeHash(b []byte) hash          { return hash{b[0], le.Uint64(b[1:])} }

// location names a record: 16 bits of segment index, 24 of offset in units of alignment, one that is set if it is kept
// apart, and 23 of payload length. It is 0 for none.
type location uint64

const apartBit = 1 << 23

func locate(index, offset int, h header) location {
	l := location(index)<<48 | location(offset/alignment)<<24 | location(h.payload())
	if h.apart() {
		l |= apartBit
	}
	return l
}
func (l location) index() int   { return int(l >> 48) }
func (l location) offset() int  { return int(l>>24&0xFFFFFF) * alignment }
func (l location) apart() bool  { return l&apartBit != 0 }
func (l location) payload() int { return int(l & (apartBit - 1)) }
func (l location) size() int    { return recordSize(l.payload()) }

// in returns the same place in seg.
func (l location) in(seg *segment) location { return location(seg.index)<<48 | l&(1<<48-1) }

// slot keeps its tag for the life of its array, which is what lets readers probe without a lock.
// Once the array is published, both fields are written atomically.
type slot struct {
	tag uint64 // 0 if never used
	loc uint64 // 0 if the key was removed
}

// location is 0 for a nil slot.
func (s *slot) location() location {
	if s == nil {
		return 0
	}
	return location(atomic.LoadUint64(&s.loc))
}

func (s *slot) point(loc location) { atomic.StoreUint64(&s.loc, uint64(loc)) }

// table maps hashes to locations by linear probing. Each shard grows by itself, so that no pause is long.
type table struct {
	splits int
	slots  []atomic.Pointer[[]slot] // apart from the locks, whose cache lines writers keep taking
	shards []shard
}

type shard struct {
	slots *atomic.Pointer[[]slot]

	mu          sync.Mutex
	live, taken int // slots with a location, and with a tag
	_           [32]byte
}

// An empty shard, and a pending one, have slots that are too few to take a key.
var noSlots, noSlotsYet = make([]slot, 1), make([]slot, 1)

// reset gives every shard noSlots or noSlotsYet.
func (t *table) reset(splits int, slots *[]slot) {
	*t = table{splits, make([]atomic.Pointer[[]slot], leastShards<<splits), make([]shard, leastShards<<splits)}
	for i := range t.shards {
		t.slots[i].Store(slots)
		t.shards[i].slots = &t.slots[i]
	}
}

func (t *table) shardOf(h hash) int { return h.shardIn(t.splits) }

func (t *table) slotsOf(h hash) *[]slot { return t.slots[t.shardOf(h)].Load() }

// memory returns the bytes that the table takes.
func (t *table) memory() (bytes int64) {
	const shardSize, slotSize = 96, 16
	for i := range t.slots {
		bytes += shardSize + slotSize*int64(len(*t.slots[i].Load()))
	}
	return bytes
}

func (t *table) lock(h hash) *shard {
	sh := &t.shards[t.shardOf(h)]
	sh.mu.Lock()
	return sh
}

// awaitWriters waits for the writers that have counted a record as dead, but whose slots still point at it.
func (t *table) awaitWriters() {
	for i := range t.shards {
		t.shards[i].mu.Lock()
		t.shards[i].mu.Unlock() //nolint:staticcheck // having had the lock is the point
	}
}

func home(tag uint64, slots int) int { return int(tag >> 32 * uint64(slots) >> 32) }

func (t *table) prefetch(h hash) {
	slots := *t.slotsOf(h)
	cpu.Prefetch(&slots[home(h.tag, len(slots))])
}

// probe walks over the slots that have one tag. It finds none in a pending shard.
type probe struct {
	slots *[]slot
	tag   uint64
	at    int
}

func (t *table) probe(h hash) probe {
	slots := t.slotsOf(h)
	return probe{slots, h.tag, home(h.tag, len(*slots))}
}

// next returns nil at the end. The slot may be one whose key was removed.
func (p *probe) next() *slot {
	for slots := *p.slots; ; {
		s := &slots[p.at]
		tag := atomic.LoadUint64(&s.tag)
		if tag == 0 {
			return nil
		}
		if p.at++; p.at == len(slots) {
			p.at = 0
		}
		if tag == p.tag {
			return s
		}
	}
}

// first returns the slot of a key of which only the hash is known, or nil.
func (t *table) first(h hash) *slot {
	for p := t.probe(h); ; {
		if s := p.next(); s == nil || s.location() != 0 {
			return s
		}
	}
}

// set points a key's slot at loc. With a nil slot it adds the key. It needs mu, as do remove and resize.
func (sh *shard) set(s *slot, h hash, loc location) {
	if s != nil {
		s.point(loc)
		return
	}
	invariants.Assert(sh.slots.Load() != &noSlotsYet, "a shard is loaded before it is changed")
	if (sh.taken+1)*5 > len(*sh.slots.Load())*4 {
		sh.resize(sh.live + 1)
	}
	slots := *sh.slots.Load()
	at := home(h.tag, len(slots))
	for slots[at].tag != 0 && (slots[at].tag != h.tag || slots[at].loc != 0) {
		if at++; at == len(slots) {
			at = 0
		}
	}
	slots[at].point(loc)
	if sh.live++; slots[at].tag == 0 {
		atomic.StoreUint64(&slots[at].tag, h.tag)
		sh.taken++
	}
}

func (sh *shard) remove(s *slot) {
	s.point(0)
	sh.live--
	if n := len(*sh.slots.Load()); n > 4*minSlots && sh.live*4 < n {
		sh.resize(sh.live)
	}
}

func (sh *shard) resize(keys int) { sh.install(*sh.slots.Load(), keys) }

// install replaces the shard's slots with those of entries that have a location, in an array that keys fill to 60%.
func (sh *shard) install(entries []slot, keys int) {
	slots := make([]slot, minSlots+keys*5/3)
	sh.live = 0
	for _, e := range entries {
		if e.loc == 0 {
			continue
		}
		at := home(e.tag, len(slots))
		for slots[at].tag != 0 {
			if at++; at == len(slots) {
				at = 0
			}
		}
		slots[at] = e
		sh.live++
	}
	sh.taken = sh.live
	sh.slots.Store(&slots)
}
