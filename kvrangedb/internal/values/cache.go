package values

import (
	"slices"

	"github.com/maypok86/otter/v2"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Cache holds verified entries by their place on the device, and a few whole packs. What a pack has at a place
// never changes, and a home is forgotten before it is changed. A nil Cache holds nothing.
type Cache struct {
	entries *otter.Cache[place, cachedValue]
	largest int
	packs   recentPacks
}

type place struct {
	id     record.ID
	offset uint32
}

type cachedValue struct {
	entry []byte
	stamp pack.Stamp
}

const (
	// Whole packs get one part in packShare of the cache, up to maxPackBytes.
	packShare, maxPackBytes = 8, 64 << 20
	// One value may take one part in valueShare, up to maxValueBytes.
	valueShare, maxValueBytes = 8, 4 << 20
	// valueOverhead is about what the cache spends on each value.
	valueOverhead = 160
)

// NewCache returns a cache of size bytes, or nil if that is not positive.
func NewCache(size int64, packSize int) *Cache {
	if size <= 0 {
		return nil
	}
	packs := min(size/packShare, maxPackBytes)
	c := &Cache{largest: int(min(size/valueShare, maxValueBytes)), entries: otter.Must(&otter.Options[place, cachedValue]{
		MaximumWeight: uint64(size - packs),
		Weigher:       func(_ place, v cachedValue) uint32 { return uint32(valueOverhead + cap(v.entry)) },
	})}
	c.packs.init(packs, packSize)
	return c
}

func (c *Cache) get(p pack.Pointer) (cachedValue, bool) {
	return c.entries.GetIfPresent(place{p.ID, p.Offset})
}

func (c *Cache) put(p pack.Pointer, entry []byte, stamp pack.Stamp) {
	if c != nil && len(entry) <= c.largest {
		c.entries.Set(place{p.ID, p.Offset}, cachedValue{slices.Clone(entry), stamp})
	}
}

func (c *Cache) keepsPackOf(p pack.Pointer) bool { return c != nil && p.Length <= c.packs.small }

// ForgetHome must be called before a home is overwritten or deleted.
func (c *Cache) ForgetHome(id record.ID) {
	if c != nil {
		c.entries.Invalidate(place{id: id})
	}
}

// Size returns the bytes held.
func (c *Cache) Size() int64 {
	if c == nil {
		return 0
	}
	return int64(c.entries.WeightedSize()) + c.packs.used.Load()
}

// Close empties the cache, and ends its goroutines.
func (c *Cache) Close() {
	if c != nil {
		c.entries.InvalidateAll()
		c.packs.clear()
		c.entries.StopAllGoroutines()
	}
}
