package kvrangedb

import (
	"slices"

	"github.com/maypok86/otter/v2"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// valueCache holds verified entries by their place on the device, and a few whole packs. What a pack has at a place
// never changes, and a home is forgotten before it is changed. A nil cache holds nothing.
type valueCache struct {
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

// maxPackCache bounds the eighth of the cache that is for whole packs.
const maxPackCache = 64 << 20

// cacheOverhead is about what the cache spends on each value.
const cacheOverhead = 160

func newValueCache(size int64, packSize int) *valueCache {
	if size <= 0 {
		return nil
	}
	packs := min(size/8, maxPackCache)
	c := &valueCache{largest: int(min(size/8, maxPooled)), entries: otter.Must(&otter.Options[place, cachedValue]{
		MaximumWeight: uint64(size - packs),
		Weigher:       func(_ place, v cachedValue) uint32 { return uint32(cacheOverhead + cap(v.entry)) },
	})}
	c.packs.init(packs, packSize)
	return c
}

func (c *valueCache) get(p pack.Pointer) (cachedValue, bool) {
	return c.entries.GetIfPresent(place{p.ID, p.Offset})
}

func (c *valueCache) put(p pack.Pointer, entry []byte, stamp pack.Stamp) {
	if c != nil && len(entry) <= c.largest {
		c.entries.Set(place{p.ID, p.Offset}, cachedValue{slices.Clone(entry), stamp})
	}
}

func (c *valueCache) forgetHome(id record.ID) {
	if c != nil {
		c.entries.Invalidate(place{id: id})
	}
}

func (c *valueCache) size() int64 {
	if c == nil {
		return 0
	}
	return int64(c.entries.WeightedSize()) + c.packs.used.Load()
}

func (c *valueCache) close() {
	if c != nil {
		c.entries.InvalidateAll()
		c.packs.clear()
		c.entries.StopAllGoroutines()
	}
}
