package values

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// place is where an entry lies on the device.
type place struct {
	hash, offset uint32
	id           record.ID
}

func placeOf(p pack.Pointer) place { return place{p.ID.Salt(p.Offset), p.Offset, p.ID} }

// item is a cached entry. Only its links and its bit change.
type item struct {
	place
	chain      atomic.Pointer[item] // the next in its bucket
	entry      []byte
	stamp      pack.Stamp
	referenced atomic.Bool
	younger    *item // the next in the queue
}

// itemOverhead is about what an item and its buckets take.
const itemOverhead = 128

func (it *item) size() int64 { return int64(itemOverhead + cap(it.entry)) }

type bucket struct {
	first atomic.Pointer[item]
	// refused is the hash of the last entry that was offered here in vain. It stays about as long as an unused item would.
	refused atomic.Uint32
}

const minBuckets = 16

// shard is a hash table whose items leave by the CLOCK rule. Looking up and refusing take no lock. A lookup may miss an
// item while the table is resized, which costs only a read.
type shard struct {
	share    *memory.Share
	capacity int64
	buckets  atomic.Pointer[[]bucket] // a power of two of them, or nil while the shard is empty
	_        [64]byte

	used             atomic.Int64 // changed under mu
	mu               sync.Mutex
	oldest, youngest *item
	items            int
	_                [64]byte
}

// bucket returns nil if the shard is empty.
func (s *shard) bucket(hash uint32) *bucket {
	if buckets := s.buckets.Load(); buckets != nil {
		return bucketIn(*buckets, hash)
	}
	return nil
}

func bucketIn(buckets []bucket, hash uint32) *bucket {
	return &buckets[int(hash>>shardBits)&(len(buckets)-1)]
}

func (s *shard) find(at place) *item {
	b := s.bucket(at.hash)
	if b == nil {
		return nil
	}
	it := b.first.Load()
	for it != nil && it.place != at {
		it = it.chain.Load()
	}
	return it
}

// get is find that counts as a use.
func (s *shard) get(at place) *item {
	it := s.find(at)
	if it != nil && !it.referenced.Load() {
		it.referenced.Store(true)
	}
	return it
}

// offer takes a copy of an entry if there is room, or if it was refused a short while ago. It reports whether it did.
func (s *shard) offer(at place, entry []byte, stamp pack.Stamp) (taken bool) {
	size := int64(itemOverhead + len(entry))
	if size > s.capacity {
		return false
	}
	full := s.used.Load()+size > s.capacity || s.share.Room() < size
	if b := s.bucket(at.hash); full && b != nil && b.refused.Swap(at.hash) != at.hash {
		return false
	}
	it := &item{place: at, entry: slices.Clone(entry), stamp: stamp}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.find(at) != nil {
		return false
	}
	for s.oldest != nil && s.used.Load()+it.size() > s.capacity {
		s.tick()
	}
	s.count(it, +1)
	s.enqueue(it)
	bucketIn(*s.buckets.Load(), at.hash).push(it)
	return true
}

// forget hides an item from lookups. It takes its room until its turn in the queue.
func (s *shard) forget(at place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if it := s.find(at); it != nil {
		s.unlink(it)
		it.referenced.Store(false)
	}
}

// sweep moves the hand over at least so many bytes, if the shard has them, and returns how many.
func (s *shard) sweep(bytes int64) (passed int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for passed < bytes && s.oldest != nil {
		passed += s.oldest.size()
		s.tick()
	}
	return passed
}

// tick drops the oldest item, unless it was used since its last turn. It needs mu, as do all that follow.
func (s *shard) tick() {
	it := s.oldest
	s.oldest, it.younger = it.younger, nil
	if it.referenced.Swap(false) {
		s.enqueue(it)
		return
	}
	s.unlink(it)
	s.count(it, -1)
}

func (s *shard) enqueue(it *item) {
	if s.oldest == nil {
		s.oldest = it
	} else {
		s.youngest.younger = it
	}
	s.youngest = it
}

// count adds an item that is not yet in the table, or subtracts one that has left it, and keeps the table to size.
func (s *shard) count(it *item, sign int) {
	s.items += sign
	s.used.Add(int64(sign) * it.size())
	s.share.Add(int64(sign) * it.size())
	switch buckets := s.buckets.Load(); {
	case s.items == 0:
		s.buckets.Store(nil)
		s.youngest = nil
	case buckets == nil:
		s.buckets.Store(new(make([]bucket, minBuckets)))
	case s.items > len(*buckets):
		s.resize(*buckets, 2*len(*buckets))
	case s.items < len(*buckets)/4 && len(*buckets) > minBuckets:
		s.resize(*buckets, len(*buckets)/2)
	}
}

func (s *shard) resize(old []bucket, length int) {
	buckets := make([]bucket, length)
	for i := range old {
		for it := old[i].first.Load(); it != nil; {
			next := it.chain.Load()
			bucketIn(buckets, it.hash).push(it)
			it = next
		}
	}
	s.buckets.Store(&buckets)
}

func (b *bucket) push(it *item) {
	it.chain.Store(b.first.Load())
	b.first.Store(it)
}

// unlink takes an item out of its bucket, if it is there.
func (s *shard) unlink(it *item) {
	for link := &s.bucket(it.hash).first; link.Load() != nil; link = &link.Load().chain {
		if link.Load() == it {
			link.Store(it.chain.Load())
			return
		}
	}
}
