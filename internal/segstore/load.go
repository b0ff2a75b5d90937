package segstore

import (
	"cmp"
	"runtime"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// region is bytes of a segment's file. It is not empty, and its segment is pinned.
type region struct {
	seg *segment
	span
}

func (e region) cached() bool { return e.seg.mapping.Cached(e.seg.data[e.from:e.to]) }
func (e region) fetch()       { e.seg.mapping.Fetch(e.seg.data[e.from:e.to]) }
func (e region) await()       { e.seg.mapping.Await(e.seg.data[e.from:e.to]) }

// load brings records into the kernel's cache, all at once, before they are touched. It changes only what reading
// them costs, so it need not care whether a record has moved meanwhile. It is for one goroutine.
type load struct {
	store   *Store
	stripe  int
	regions []region // each holds a pin
	hits    []region
	misses  []region
}

var loads = sync.Pool{New: func() any { return new(load) }}

func (s *Store) newLoad() *load {
	l := loads.Get().(*load)
	l.store, l.stripe = s, cpu.Stripe()
	return l
}

func (l *load) release() {
	for _, e := range l.regions {
		e.seg.unpin(l.stripe)
	}
	clear(l.regions)
	clear(l.hits)
	clear(l.misses)
	*l = load{regions: l.regions[:0], hits: l.hits[:0], misses: l.misses[:0]}
	loads.Put(l)
}

// likelyPlace returns where the record of a key with this hash is, or 0.
func (s *Store) likelyPlace(h hash) location {
	_ = s.loadShard(s.table.shardOf(h)) // the read meets any failure again
	return s.table.first(h).location()
}

// add asks for the header of the record at loc, which may be 0, and for so many bytes of its key and value.
func (l *load) add(loc location, payload int) {
	if loc == 0 {
		return
	}
	seg := l.store.segmentAt(loc)
	if seg == nil {
		return
	}
	from := loc.offset()
	to := min(from+HeaderSize+min(payload, loc.payload()), int(seg.written.Load()))
	if from < to && to <= len(seg.data) && seg.pin(l.stripe) {
		l.regions = append(l.regions, region{seg, span{from, to}})
	}
}

func (l *load) addKeys(keys [][]byte, lengths []int) {
	for i, key := range keys {
		length := MaxValue
		if lengths != nil {
			length = min(max(lengths[i], 0), MaxValue)
		}
		l.add(l.store.likelyPlace(hashKey(key, l.store.seed)), len(key)+length)
	}
}

// start sends the disk a read for all that is not cached, and then for what is likely to be wanted next.
func (l *load) start(pass device.Pass) {
	l.classify()
	for _, e := range l.misses {
		e.fetch()
	}
	l.store.coldness.note(len(l.hits), len(l.misses))
	l.store.readAhead(l.hits, l.misses, pass)
}

// classify joins the regions that share a page, and sorts them into hits and misses.
func (l *load) classify() {
	slices.SortFunc(l.regions, func(a, b region) int {
		return cmp.Compare(positionOf(a.seg.number, a.from), positionOf(b.seg.number, b.from))
	})
	for rest := l.regions; len(rest) > 0; {
		joined := rest[0]
		for len(rest) > 0 && rest[0].seg == joined.seg && rest[0].from/pageSize <= joined.to/pageSize {
			joined.to, rest = max(joined.to, rest[0].to), rest[1:]
		}
		if joined.cached() {
			l.hits = append(l.hits, joined)
		} else {
			l.misses = append(l.misses, joined)
		}
	}
}

// wait returns when the misses are cached, and reports whether there were any.
func (l *load) wait() (waited bool) {
	if len(l.misses) == 0 {
		return false
	}
	// The runtime is slow to take a processor from a goroutine in a system call. Where several read, it is twice as fast
	// to let the others send their reads first, and this one's is often done by then.
	if l.store.waiting.Add(1) > 1 {
		runtime.Gosched()
	}
	// The last read tends to end last, so waiting for it first means sleeping once.
	for _, e := range slices.Backward(l.misses) {
		e.await()
	}
	l.store.waiting.Add(-1)
	return true
}

// loadOne loads so many bytes of a record's key and value, if they may not be cached.
func (s *Store) loadOne(h hash, payload int) {
	if !s.shouldAsk(h, 1) {
		return
	}
	l := s.newLoad()
	defer l.release()
	l.add(s.likelyPlace(h), payload)
	l.start(device.Pass{})
	l.wait()
}

func (s *Store) loadMany(keys [][]byte, plan device.Plan) (waited bool) {
	l := s.newLoad()
	defer l.release()
	l.addKeys(keys, plan.Lengths)
	l.start(plan.Pass)
	return l.wait()
}

// Prefetch implements device.Pager.
func (s *Store) Prefetch(keys [][]byte, plan device.Plan) {
	if len(keys) == 0 || !s.shouldAsk(hashKey(keys[0], s.seed), len(keys)) {
		return
	}
	l := s.newLoad()
	defer l.release()
	l.addKeys(keys, plan.Lengths)
	l.start(plan.Pass)
}

// lockKey takes key's shard lock. It first reads what find will, so that nobody waits for the lock while its holder
// waits for the disk.
func (s *Store) lockKey(h hash, key []byte) *shard {
	if s.likelyPlace(h) != 0 {
		s.loadOne(h, len(key))
		_, _ = s.find(h, key) // the caller meets any failure again
	}
	return s.table.lock(h)
}

// loadKeys loads the keys that a listing will read under a shard's lock.
func (s *Store) loadKeys(sh *shard, prefix []byte, pass device.Pass) {
	l := s.newLoad()
	defer l.release()
	sh.mu.Lock()
	for loc := range sh.locations(prefix) {
		l.add(loc, MaxKey)
	}
	sh.mu.Unlock()
	if len(l.regions) == 0 || !s.coldness.isCold() && l.regions[0].cached() {
		return
	}
	pass.Records = int64(len(l.regions)) * int64(len(s.table.shards))
	l.start(pass)
	l.wait()
}
