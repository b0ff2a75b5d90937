package values

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Cache holds verified entries by their place on the device, and a few whole packs. What a pack has at a place
// never changes, and a home is forgotten before it is changed. A nil Cache holds nothing.
//
// It must not slow down reads that it cannot serve. So a full cache takes an entry only when that comes again soon,
// long scans leave it alone, and where a miss costs much beside the read it stands aside unless it passes a trial.
type Cache struct {
	share  *memory.Share
	shards []shard
	packs  recentPacks
	fast   bool
	trial  trial
	// hand is the shard that the budget swept last.
	hand atomic.Uint32
}

// CacheConfig is what a cache is made with.
type CacheConfig struct {
	// Size is the most bytes that it holds. It takes them as it fills.
	Size     int64
	PackSize int
	// FastDevice is set if a read of the device may cost as little as a hit does.
	FastDevice bool
	// Memory may be nil.
	Memory *memory.Account
}

const (
	// Whole packs get one part in packShare of the cache, up to maxPackBytes.
	packShare, maxPackBytes = 8, 64 << 20
	// A cache of minShardedSize or more has shardCount shards, and a smaller one has one.
	shardBits, shardCount, minShardedSize = 4, 1 << shardBits, 64 << 10
	maxValueBytes                         = 4 << 20
)

// NewCache returns an empty cache, or nil if the size is not positive.
func NewCache(config CacheConfig) *Cache {
	if config.Size <= 0 {
		return nil
	}
	c := &Cache{shards: make([]shard, 1), fast: config.FastDevice}
	size := min(config.Size, config.Memory.Limit())
	if size >= minShardedSize {
		c.shards = make([]shard, shardCount)
	}
	c.trial.needed = hitsOnSlowDevice
	if c.fast {
		c.trial.needed = hitsOnFastDevice
	}
	// From here on the budget may call sweep, but only once the share has something.
	c.share = config.Memory.NewShare(memory.Values, size, c.sweep)
	packs := min(size/packShare, maxPackBytes)
	c.packs.init(c.share, packs, config.PackSize)
	for i := range c.shards {
		c.shards[i].share, c.shards[i].capacity = c.share, (size-packs)/int64(len(c.shards))
	}
	return c
}

// servesScans reports whether a scan should use the cache. A fast device gives it a window's values together, for less
// than the cache would one at a time.
func (c *Cache) servesScans() bool { return c != nil && !c.fast }

func (c *Cache) shardOf(hash uint32) *shard { return &c.shards[hash&uint32(len(c.shards)-1)] }

// pays reports whether a kind of read is to use all of the cache. A Get that would wait for a slow device always does.
func (c *Cache) pays(scanning bool) bool { return !c.fast && !scanning || c.trial.passed() }

// serves reports whether a read of a place with this hash is to use the cache.
func (c *Cache) serves(hash uint32, scanning bool) bool { return c.pays(scanning) || c.isSample(hash) }

func (c *Cache) isSample(hash uint32) bool { return c.shardOf(hash) == &c.shards[0] }

// noteLookup hears how a read that the cache served has fared.
func (c *Cache) noteLookup(hash uint32, hit bool) {
	if c.isSample(hash) {
		c.trial.note(hit)
	}
}

// offer may keep a copy of a verified entry.
func (c *Cache) offer(at place, entry []byte, stamp pack.Stamp) {
	if len(entry) <= maxValueBytes && c.shardOf(at.hash).offer(at, entry, stamp) {
		c.share.Trim()
	}
}

// ForgetHome must be called before a home is overwritten or deleted.
func (c *Cache) ForgetHome(id record.ID) {
	if c != nil {
		at := placeOf(pack.Pointer{ID: id})
		c.shardOf(at.hash).forget(at)
	}
}

// sweep is the cache's memory.Sweep. Each shard, and the packs, give their part.
func (c *Cache) sweep(bytes int64) {
	used := max(c.share.Used(), 1)
	if packs := c.packs.used.Load(); packs > 0 {
		bytes -= c.packs.drop(int64(float64(bytes) * float64(packs) / float64(used)))
	}
	part := bytes/int64(len(c.shards)) + 1
	for idle := 0; bytes > 0 && idle < len(c.shards); idle++ {
		if passed := c.shardOf(c.hand.Add(1)).sweep(part); passed > 0 {
			bytes, idle = bytes-passed, -1
		}
	}
}

// Size returns the bytes held.
func (c *Cache) Size() int64 {
	if c == nil {
		return 0
	}
	return c.share.Used()
}

// Close empties the cache.
func (c *Cache) Close() {
	if c != nil {
		c.share.Close()
	}
}
