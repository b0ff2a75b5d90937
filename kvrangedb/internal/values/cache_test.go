package values

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const (
	cacheBytes, entryBytes = 1 << 20, 128
	cacheItems             = (cacheBytes - cacheBytes/packShare) / (entryBytes + itemOverhead)
)

func home(n uint64) record.ID { return record.ID{Kind: record.Home, Number: n} }

// reads is what became of some reads through a cache.
type reads struct {
	scanning             bool
	hits, misses, asides int
}

var anEntry = make([]byte, entryBytes)

// read does with the cache what a fetcher does.
func (r *reads) read(c *Cache, n uint64) {
	at := placeOf(pack.Pointer{ID: home(n)})
	if !c.serves(at.hash, r.scanning) {
		r.asides++
		return
	}
	hit := c.shardOf(at.hash).get(at) != nil
	c.noteLookup(at.hash, hit)
	if hit {
		r.hits++
		return
	}
	r.misses++
	c.offer(at, anEntry, pack.Stamp{})
}

func readMany(c *Cache, count int, next func() uint64) (r reads) {
	for range count {
		r.read(c, next())
	}
	return r
}

func uniform(from, keys uint64) func() uint64 {
	random := rand.New(rand.NewPCG(1, from))
	return func() uint64 { return from + random.Uint64N(keys) }
}

func TestAFullCacheRefusesWhatComesOnceAndAllocatesNothing(t *testing.T) {
	c := NewCache(CacheConfig{Size: cacheBytes, PackSize: 4096})
	hot := uniform(0, cacheItems/2)
	readMany(c, 10*cacheItems, hot)
	once := uniform(1<<20, 1<<40)
	readMany(c, 2*cacheItems, once)
	if allocs := testing.AllocsPerRun(1, func() { readMany(c, 10*cacheItems, once) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
	if r := readMany(c, cacheItems, hot); r.misses > 0 {
		t.Errorf("%d of the hot entries were pushed out", r.misses)
	}
	moved := uniform(1<<10<<40, cacheItems/2)
	readMany(c, 10*cacheItems, moved)
	if r := readMany(c, cacheItems, moved); r.misses > cacheItems/100 || c.Size() > cacheBytes {
		t.Errorf("after the hot entries have changed: %+v, in %d bytes", r, c.Size())
	}
}

func TestSkewedReadsHitNearlyAsOftenAsTheyCould(t *testing.T) {
	const count = 200_000
	c := NewCache(CacheConfig{Size: cacheBytes, PackSize: 4096})
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, 100*cacheItems)
	readMany(c, count, zipf.Uint64)
	best := 0 // the hits of a cache that knew the most popular entries
	r := readMany(c, count, func() uint64 {
		n := zipf.Uint64()
		if n < cacheItems {
			best++
		}
		return n
	})
	t.Logf("%d hits, of %d at best", r.hits, best)
	if r.hits < best*93/100 {
		t.Error("that is too few")
	}
}

func TestOnAFastDeviceTheCacheStandsAsideUnlessMostReadsHit(t *testing.T) {
	const count = 100_000
	c := NewCache(CacheConfig{Size: cacheBytes, PackSize: 4096, FastDevice: true})
	for range 2 {
		wide := uniform(0, 8*cacheItems)
		readMany(c, count/5, wide)
		if r := readMany(c, count, wide); r.asides < count*9/10 {
			t.Errorf("with eight times the entries that fit: %+v", r)
		}
		narrow := uniform(1<<20, cacheItems/2)
		readMany(c, count, narrow)
		if r := readMany(c, count, narrow); r.hits < count*95/100 {
			t.Errorf("with half of those that fit: %+v", r)
		}
	}
}

func TestOnASlowDeviceOnlyScansStandAsideAndOnlyIfFewHit(t *testing.T) {
	const count = 100_000
	c := NewCache(CacheConfig{Size: cacheBytes, PackSize: 4096})
	scan := func(next func() uint64) reads {
		r := reads{scanning: true}
		for range count {
			r.read(c, next())
		}
		return r
	}
	wide := uniform(0, 100*cacheItems)
	if scans, gets := scan(wide), readMany(c, count, wide); scans.asides < count*8/10 || gets.asides > 0 {
		t.Errorf("with a hundred times the entries that fit: %+v and %+v", scans, gets)
	}
	narrow := uniform(1<<30, 3*cacheItems)
	scan(narrow)
	if r := scan(narrow); r.asides > 0 || r.hits < count/4 {
		t.Errorf("with three times: %+v", r)
	}
}

func TestTheCacheGrowsFromNothingAndGivesWayInABudget(t *testing.T) {
	budget := memory.NewBudget(cacheBytes)
	account := budget.NewAccount()
	c := NewCache(CacheConfig{Size: memory.Unlimited, PackSize: 4096, Memory: account})
	readMany(c, 1, uniform(0, 1))
	if used := budget.Usage()[memory.Values]; used != entryBytes+itemOverhead {
		t.Errorf("one entry takes %d bytes", used)
	}
	readMany(c, 4*cacheItems, uniform(0, 1<<40))
	for n := range uint64(100) {
		c.packs.put(home(n), make([]byte, 4096))
	}
	if budget.Used() < cacheBytes*6/10 || budget.Used() > cacheBytes {
		t.Errorf("a full cache takes %d bytes", budget.Used())
	}
	account.Charge(memory.Memtables, cacheBytes*3/4)
	if c.Size() > cacheBytes/4 || c.Size() < cacheBytes/7 {
		t.Errorf("with a quarter of the budget left, it takes %d bytes", c.Size())
	}
	c.Close()
	if left := c.packs.used.Load() + c.shards[0].used.Load(); left != 0 || budget.Used() != cacheBytes*3/4 {
		t.Errorf("after Close it has %d bytes, and the budget %d", left, budget.Used())
	}
}

func TestAForgottenHomeIsNotFoundWhileOthersComeAndGo(t *testing.T) {
	c := NewCache(CacheConfig{Size: minShardedSize, PackSize: 4096})
	var users sync.WaitGroup
	for user := range uint64(4) {
		users.Go(func() {
			next := uniform(user<<20, 300)
			for i := range 20_000 {
				n := next()
				new(reads).read(c, n)
				if i%1000 == 0 {
					c.sweep(minShardedSize)
				}
				if i%3 == 0 {
					c.ForgetHome(home(n))
					if at := placeOf(pack.Pointer{ID: home(n)}); c.shardOf(at.hash).get(at) != nil {
						t.Errorf("home %d is still there", n)
					}
				}
			}
		})
	}
	users.Wait()
}
