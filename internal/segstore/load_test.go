package segstore

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// pageCache is a file system whose mappings keep their own account of which pages are cached, and count what is asked
// of them. It is for one goroutine.
type pageCache struct {
	host
	present, coming map[uintptr]bool
	onAwait         func()
	diskWork
}

type diskWork struct {
	questions, fetches, pages int
	// sleeps counts the waits that found their pages still coming. Each outlasts all that was fetched before it.
	sleeps int
}

type (
	pageCacheDir struct {
		vfs.Dir
		cache *pageCache
	}
	pageCacheFile struct {
		vfs.File
		cache *pageCache
	}
	pageCacheMapping struct {
		vfs.Mapping
		*pageCache
	}
)

func (c *pageCache) OpenDir(path string, create bool) (vfs.Dir, error) {
	dir, err := c.host.OpenDir(path, create)
	return pageCacheDir{dir, c}, err
}

func (d pageCacheDir) Open(name string, writable bool) (vfs.File, error) {
	f, err := d.Dir.Open(name, writable)
	return pageCacheFile{f, d.cache}, err
}

func (d pageCacheDir) Create(name, model string) (vfs.File, error) {
	f, err := d.Dir.Create(name, model)
	return pageCacheFile{f, d.cache}, err
}

func (f pageCacheFile) Map(length int) (vfs.Mapping, error) {
	m, err := f.File.Map(length)
	return pageCacheMapping{m, f.cache}, err
}

func pagesOf(part []byte) (pages []uintptr) {
	start := uintptr(unsafe.Pointer(&part[0]))
	for page := start / pageSize; page*pageSize < start+uintptr(len(part)); page++ {
		pages = append(pages, page)
	}
	return pages
}

func (c *pageCache) has(part []byte) bool {
	return !slices.ContainsFunc(pagesOf(part), func(page uintptr) bool { return !c.present[page] })
}

func (m pageCacheMapping) Cached(part []byte) bool {
	m.questions++
	return m.has(part)
}

func (m pageCacheMapping) Fetch(part []byte) {
	before := m.pages
	for _, page := range pagesOf(part) {
		if !m.present[page] && !m.coming[page] {
			m.coming[page] = true
			m.pages++
		}
	}
	m.fetches += min(m.pages-before, 1)
}

func (m pageCacheMapping) Await(part []byte) {
	if m.onAwait != nil {
		m.onAwait()
	}
	if !m.has(part) {
		m.sleeps++
		for page := range m.coming {
			m.present[page] = true
		}
		clear(m.coming)
	}
}

// coldStore is a store of about 16 MiB, with a clock that goes on by a microsecond for each read.
type coldStore struct {
	*Store
	t      *testing.T
	cache  *pageCache
	clock  time.Time
	memory int64
	random *rand.Rand
	faults int // reads that touched a page that was not cached
}

const coldRecords, coldValue = 4000, 4100

func newColdStore(t *testing.T) *coldStore {
	c := &coldStore{
		t: t, cache: &pageCache{present: map[uintptr]bool{}, coming: map[uintptr]bool{}},
		memory: 1 << 30, random: rand.New(rand.NewPCG(1, 2)),
	}
	tune := defaultTuning
	tune.fs, tune.manual, tune.minSegment = c.cache, true, tune.maxSegment
	tune.newSeed = func() uint64 { return 1 }
	tune.now = func() time.Time { return c.clock }
	tune.memory = func() (int64, bool) { return c.memory, true }
	c.Store = openWith(t, t.TempDir(), Options{}, tune)
	contents{}.fill(t, c.Store, 0, coldRecords, coldValue)
	must(t, c.Flush())
	return c
}

func (c *coldStore) cost(work func()) diskWork {
	c.cache.diskWork, c.faults = diskWork{}, 0
	work()
	return c.cache.diskWork
}

// view reads records, and looks at so many bytes of each.
func (c *coldStore) view(pass device.Pass, length int, records ...int) (waited bool) {
	plan, keys := device.Plan{Pass: pass}, [][]byte{}
	for _, i := range records {
		keys, plan.Lengths = append(keys, keyOf(i)), append(plan.Lengths, length)
		c.clock = c.clock.Add(time.Microsecond)
	}
	_, waited = c.ViewPlanned(keys, plan, func(i int, value []byte, err error) {
		must(c.t, err)
		if !slices.Equal(value, valueOf(records[i], coldValue)) {
			c.t.Fatalf("record %d has the wrong value", records[i])
		}
		if !c.cache.has(value[:length]) {
			c.faults++
			c.clock = c.clock.Add(100 * time.Microsecond)
		}
	})
	return waited
}

func (c *coldStore) viewAtRandom(count, length int) {
	for range count {
		c.view(device.Pass{}, length, c.random.IntN(coldRecords))
	}
}

func TestAColdReadFetchesOnlyThePagesThatItWillLookAt(t *testing.T) {
	const reads = 200
	c := newColdStore(t)
	if work := c.cost(func() { c.viewAtRandom(reads, 1000) }); work.pages > reads*14/10 || c.faults > 0 {
		t.Errorf("%d reads of 1000 bytes: %+v, and %d faults", reads, work, c.faults)
	}
	clear(c.cache.present)
	work := c.cost(func() {
		_, err := c.Retrieve(keyOf(7), nil)
		must(t, err)
	})
	if work.pages != 2 || work.sleeps != 1 {
		t.Errorf("a whole record: %+v", work)
	}
}

func TestTheReadsOfABatchAreInFlightTogether(t *testing.T) {
	c := newColdStore(t)
	var scattered, adjacent []int
	for i := range 20 {
		scattered, adjacent = append(scattered, 100*i), append(adjacent, 3000+i)
	}
	waited := false
	if work := c.cost(func() { waited = c.view(device.Pass{}, 100, scattered...) }); work.fetches != 20 || work.sleeps != 1 || !waited {
		t.Errorf("scattered records: %+v", work)
	}
	if work := c.cost(func() { c.view(device.Pass{}, coldValue, adjacent...) }); work.fetches != 1 || work.pages > 22 {
		t.Errorf("adjacent records: %+v", work)
	}
	if c.view(device.Pass{}, 100, scattered...) {
		t.Error("it has waited for cached records")
	}
	if work := c.cost(func() { c.Prefetch([][]byte{keyOf(50), keyOf(150)}, device.Plan{}) }); work.fetches != 2 || work.sleeps > 0 {
		t.Errorf("Prefetch: %+v", work)
	}
}

func TestCachedReadsStopAskingAndNoticeWhenPagesAreDropped(t *testing.T) {
	const reads = 10_000
	c := newColdStore(t)
	for range 2 {
		for i := range coldRecords {
			c.view(device.Pass{}, coldValue, i)
		}
		c.viewAtRandom(maxQuestions, coldValue)
		if work := c.cost(func() { c.viewAtRandom(reads, coldValue) }); work.questions > reads/1000+1 {
			t.Errorf("%d cached reads: %+v", reads, work)
		}
		clear(c.cache.present)
		if c.cost(func() { c.viewAtRandom(500, coldValue) }); c.faults > 4*readsPerClock {
			t.Errorf("%d faults after the pages were dropped", c.faults)
		}
	}
}

func TestAStreamIsReadAheadEitherWay(t *testing.T) {
	const reads = 2000
	c := newColdStore(t)
	for name, record := range map[string]func(int) int{
		"forward":     func(i int) int { return i },
		"backward":    func(i int) int { return coldRecords - 1 - i },
		"two at once": func(i int) int { return i/2 + i%2*coldRecords/2 },
	} {
		for range 2 { // the second time, the segment remembers the first
			clear(c.cache.present)
			clear(c.cache.coming)
			work := c.cost(func() {
				for i := range reads {
					c.view(device.Pass{}, coldValue, record(i))
				}
			})
			if work.fetches > reads/25 || work.pages > 2*reads+100 || c.faults > 0 {
				t.Errorf("%s: %+v, and %d faults", name, work, c.faults)
			}
		}
	}
}

func TestAPassReadsWholeChunksIfThatPays(t *testing.T) {
	c := newColdStore(t)
	chunks := coldRecords*coldValue/chunkSize + 1
	read := func(pass device.Pass) diskWork {
		clear(c.cache.present)
		clear(c.cache.coming)
		return c.cost(func() {
			for batch := range slices.Chunk(c.random.Perm(coldRecords)[:200], 10) {
				c.view(pass, 100, batch...)
			}
		})
	}
	long := device.Pass{Number: 1, Records: coldRecords}
	if work := read(long); work.fetches > 3*chunks || work.pages < coldRecords*9/10 {
		t.Errorf("a long pass over %d chunks: %+v", chunks, work)
	}
	if work := read(long); work.pages > 400 {
		t.Errorf("the same pass, after the chunks were dropped: %+v", work)
	}
	if work := read(device.Pass{Number: 2, Records: 200}); work.pages > 400 {
		t.Errorf("a short pass: %+v", work)
	}
	c.memory = chunkSize
	if work := read(device.Pass{Number: 3, Records: coldRecords}); work.pages > 400 {
		t.Errorf("a long pass over a store that is larger than memory: %+v", work)
	}
}

func TestNoShardIsLockedDuringAWait(t *testing.T) {
	c := newColdStore(t)
	c.cache.onAwait = func() {
		for i := range c.table.shards {
			if !c.table.shards[i].mu.TryLock() {
				t.Fatalf("shard %d is locked", i)
			}
			c.table.shards[i].mu.Unlock()
		}
	}
	for name, command := range map[string]func() error{
		"Store":  func() error { return c.Store.Store(keyOf(1), nil, false) },
		"Delete": func() error { return c.Delete(keyOf(1000)) },
		"List":   func() error { return c.List(nil, func([]byte) error { return nil }) },
	} {
		clear(c.cache.present)
		c.coldness.note(0, 1)
		if work := c.cost(func() { must(t, command()) }); work.sleeps == 0 {
			t.Errorf("%s has left its wait to a page fault", name)
		}
	}
}

func TestAScannerReadsAhead(t *testing.T) {
	c := newColdStore(t)
	seg := c.segments[0]
	work := c.cost(func() {
		for sc := c.scan(seg, segmentHeaderSize, seg.size, seg.size); sc.next(); {
			if !c.cache.has(seg.data[sc.offset:sc.readTo]) {
				t.Fatalf("the record at %d is not cached", sc.offset)
			}
		}
	})
	if work.fetches > seg.size/scanAhead+1 {
		t.Errorf("%+v for %d bytes", work, seg.size)
	}
}
