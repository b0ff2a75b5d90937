package kvrangedb_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// These tests hold the store to its device commands. Keys have 16 bytes and come in random order.

func memory(t *testing.T, config simkv.Config) device.Device {
	t.Helper()
	dev, err := simkv.NewMemory(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = dev.Close() })
	return dev
}

func steps(n int) int {
	if testing.Short() {
		return n / 5
	}
	return n
}

// counted is a store that a test can reopen, and whose device it can read the counters of.
type counted struct {
	*kvrangedb.DB
	t   testing.TB
	dev device.Device
}

var uncached = kvrangedb.Options{IndexCacheSize: -1, ValueCacheSize: -1}

func openCounted(t testing.TB, dev device.Device) *counted {
	c := &counted{t: t, dev: dev}
	c.reopen(kvrangedb.Options{})
	t.Cleanup(func() { c.must(c.Close()) })
	return c
}

func (c *counted) must(err error) {
	if err != nil {
		c.t.Helper()
		c.t.Fatal(err)
	}
}

// reopen leaves out the background work, whose commands would land in the counts at any time.
func (c *counted) reopen(opts kvrangedb.Options) { c.reopenWith(kvrangedb.OpenManual, opts) }

func (c *counted) reopenAsIs(opts kvrangedb.Options) { c.reopenWith(kvrangedb.OpenDevice, opts) }

func (c *counted) reopenWith(open func(device.Device, *kvrangedb.Options) (*kvrangedb.DB, error), opts kvrangedb.Options) {
	if c.DB != nil {
		c.must(c.Close())
	}
	var err error
	c.DB, err = open(c.dev, &opts)
	c.must(err)
}

func (c *counted) cost(work func()) device.Counters {
	before := c.dev.Counters()
	work()
	return c.dev.Counters().Since(before)
}

func (c *counted) atMost(what string, total uint64, per int, limit float64) {
	c.t.Helper()
	got := float64(total) / float64(per)
	if c.t.Logf("%s: %.4f, at most %g", what, got, limit); got > limit {
		c.t.Fail()
	}
}

func scattered(i int) []byte {
	key := xxh3.Hash128(binary.BigEndian.AppendUint64(nil, uint64(i))).Bytes()
	return key[:]
}

func valueFor(key []byte, size int) []byte {
	return append(bytes.Clone(key), testgen.Noise(xxh3.Hash(key), size)...)[:size]
}

func (c *counted) load(from, to, size int) {
	for i := from; i < to; i++ {
		c.must(c.Put(scattered(i), valueFor(scattered(i), size)))
	}
}

func (c *counted) getAll(from, to, size int) {
	for i := from; i < to; i++ {
		got, err := c.Get(scattered(i))
		if c.must(err); !bytes.Equal(got, valueFor(scattered(i), size)) {
			c.t.Fatalf("key %d has the wrong value", i)
		}
	}
}

// scan visits up to n entries from key on, and returns how many there were.
func (c *counted) scan(opts kvrangedb.IterOptions, key []byte, n int) (visited int) {
	it, err := c.NewIter(&opts)
	c.must(err)
	for ok := it.Seek(key); ok; ok = visited < n && it.Next() {
		if visited++; !opts.KeysOnly {
			value, err := it.Value()
			if c.must(err); !bytes.HasPrefix(value, it.Key()) {
				c.t.Fatalf("key %x has the wrong value", it.Key())
			}
		}
	}
	c.must(it.Close())
	return visited
}

func TestLoadCost(t *testing.T) {
	for size, n := range map[int]int{1000: steps(150_000), 4000: steps(30_000)} {
		c := openCounted(t, memory(t, simkv.Config{}))
		c.reopenAsIs(kvrangedb.Options{}) // the background work is part of the cost
		did := c.cost(func() {
			c.load(0, n, size)
			c.reopen(kvrangedb.Options{})
		})
		t.Logf("%d values of %d B", n, size)
		c.atMost("bytes written for each user byte", did.BytesWritten, n*(16+size), 1.25)
		if size == 1000 {
			c.atMost("device writes for each Put", did.Writes, n, 0.3)
		}
	}
}

func TestDirectGetIsOneRead(t *testing.T) {
	n := steps(20_000)
	c := openCounted(t, memory(t, simkv.Config{}))
	c.load(0, n, 4000)
	c.reopen(uncached)
	c.atMost("reads for each Get", c.cost(func() { c.getAll(0, n, 4000) }).Reads, n, 1.02)

	c.reopenAsIs(uncached)
	c.load(0, n, 3999)
	c.load(0, n, 4000)
	for i := range n / 10 {
		c.must(c.Delete(scattered(i)))
	}
	c.load(n, 2*n, 100)
	c.must(c.Compact(context.Background()))
	c.reopen(uncached)
	c.atMost("reads for each Get, after overwrites", c.cost(func() { c.getAll(n/10, n, 4000) }).Reads, n-n/10, 1.02)
}

func TestScanCost(t *testing.T) {
	const n, scans = 5000, 100
	drive, err := simkv.NewMemory(simkv.Config{Profile: "pm983", Untimed: true})
	if err != nil {
		t.Fatal(err)
	}
	c := openCounted(t, drive)
	valueReads := func(opts kvrangedb.IterOptions, length int) uint64 {
		c.reopen(kvrangedb.Options{ValueCacheSize: -1})
		for i := range scans {
			c.scan(opts, scattered(i), length)
		}
		return c.Stats().ValueReads
	}
	c.load(0, n/2, 1000)
	c.load(n/2, n, 4000)
	c.atMost("value reads for a key-only scan", valueReads(kvrangedb.IterOptions{KeysOnly: true}, n), scans, 0)
	c.atMost("value reads for 20 values", valueReads(kvrangedb.IterOptions{ScanLength: 20}, 20), scans, 20)
	c.atMost("value reads for 20 values, unhinted", valueReads(kvrangedb.IterOptions{}, 20), scans, 32)

	c.must(c.DeleteRange(nil, nil))
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = scattered(i)
	}
	for _, key := range slices.SortedFunc(slices.Values(keys), bytes.Compare) {
		c.must(c.Put(key, valueFor(key, 1000)))
	}
	// Twenty values lie in five packs, or in six if the scan starts within one.
	c.atMost("value reads for 20 values written in order", valueReads(kvrangedb.IterOptions{ScanLength: 20}, 20), scans, 6)
	c.atMost("the same with a hint of 1", valueReads(kvrangedb.IterOptions{ScanLength: 1}, 20), scans, 9)
	c.reopen(kvrangedb.Options{ValueCacheSize: -1, DisablePrefetch: true})
	c.scan(kvrangedb.IterOptions{}, nil, 20)
	c.atMost("the same with no prefetch", c.Stats().ValueReads, 1, 6)
}

func TestHintedReadsOverlap(t *testing.T) {
	drive, err := simkv.NewMemory(simkv.Config{Profile: "pm983"})
	if err != nil {
		t.Fatal(err)
	}
	c := openCounted(t, drive)
	c.load(0, 200, 4000)
	for _, prefetch := range []bool{true, false} {
		c.reopen(kvrangedb.Options{ValueCacheSize: -1, DisablePrefetch: !prefetch})
		drive.PeakInFlight()
		c.scan(kvrangedb.IterOptions{ScanLength: 20}, nil, 20)
		if peak := drive.PeakInFlight(); prefetch != (peak >= 20) {
			t.Errorf("with prefetch %v, %d commands were in flight at once", prefetch, peak)
		}
	}
}

func TestEmptyQueriesStayOffTheDevice(t *testing.T) {
	n, queries := steps(400_000), 20_000
	key := func(x uint64) []byte { return binary.BigEndian.AppendUint64(nil, x) }
	stored := func(i int) uint64 { return binary.BigEndian.Uint64(scattered(i)) }
	c := openCounted(t, memory(t, simkv.Config{}))
	for i := range n {
		c.must(c.Put(key(stored(i)), key(stored(i))))
	}
	c.reopen(uncached)
	random := rand.New(rand.NewPCG(1, 2))
	scanFrom := func(start uint64) int {
		return c.scan(kvrangedb.IterOptions{UpperBound: key(start + 1 + random.Uint64N(32))}, key(start), 1)
	}
	for _, q := range []struct {
		name  string
		limit float64
		run   func() (found int)
	}{
		{"ranges just after a stored key", 0.02, func() int { return scanFrom(stored(random.IntN(n)) + 1) }},
		{"ranges at random places", 0.02, func() int { return scanFrom(random.Uint64()) }},
		{"absent prefixes of 7 bytes", 0.1, func() int { return c.scan(kvrangedb.IterOptions{Prefix: key(random.Uint64())[:7]}, nil, 1) }},
		{"absent prefixes of 5 bytes", 1, func() int { return c.scan(kvrangedb.IterOptions{Prefix: key(random.Uint64())[:5]}, nil, 1) }},
		{"absent Gets", 0.01, func() int {
			if _, err := c.Get(key(random.Uint64())); !errors.Is(err, kvrangedb.ErrNotFound) {
				t.Fatalf("an absent key gives %v", err)
			}
			return 0
		}},
	} {
		var reading uint64
		for range queries {
			var found int
			if c.cost(func() { found = q.run() }).Reads > 0 && found == 0 {
				reading++
			}
		}
		c.atMost("share that reads the device, of "+q.name, reading, queries, q.limit)
	}
	c.atMost("filter bits for each key", uint64(8*c.Stats().Index.RangeFilterBytes), n, 20)
}

func TestCompactAfterAging(t *testing.T) {
	n, dir := steps(300_000), t.TempDir()
	if testing.Short() {
		n /= 2
	}
	dev, err := device.Open(dir, device.OpenOrCreate)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = dev.Close() })
	c := openCounted(t, dev)
	c.reopenAsIs(kvrangedb.Options{})
	c.load(0, n, 1000)
	random, deleted := rand.New(rand.NewPCG(3, 4)), map[int]bool{}
	for range n * 5 / 2 {
		if i := random.IntN(n); random.IntN(4) == 0 {
			deleted[i] = true
			c.must(c.Delete(scattered(i)))
		} else {
			delete(deleted, i)
			c.load(i, i+1, 1000)
		}
	}
	c.must(c.Compact(context.Background()))
	c.reopen(kvrangedb.Options{ValueCacheSize: -1})
	var size uint64
	c.must(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += uint64(info.Size())
			}
		}
		return err
	}))
	c.atMost("directory bytes for each live byte", size, (n-len(deleted))*1016, 1.3)
	var worst uint64
	for i := range 200 {
		worst = max(worst, c.cost(func() { c.scan(kvrangedb.IterOptions{ScanLength: 100}, scattered(i), 100) }).Reads)
	}
	c.atMost("reads for the worst hinted scan of 100 values", worst, 1, 35)
}

func TestHotPathsAllocateLittle(t *testing.T) {
	if testing.Short() {
		t.Skip("the race detector, which runs with -short, makes pools drop their items")
	}
	dev, err := device.Open(t.TempDir(), device.OpenOrCreate)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = dev.Close() })
	c := openCounted(t, dev)
	c.load(0, 2000, 100)
	c.load(2000, 2100, 4000)
	c.reopen(kvrangedb.Options{})
	packed, direct, buf := scattered(5), scattered(2005), make([]byte, 0, 4000)
	for _, op := range []struct {
		name   string
		allocs float64
		run    func()
	}{
		{"Get", 1, func() { _, err = c.Get(packed) }},
		{"AppendValue", 0, func() { _, err = c.AppendValue(buf, packed) }},
		{"AppendValue of a direct value", 0, func() { _, err = c.AppendValue(buf, direct) }},
		{"a scan of 20 values", 2, func() { c.scan(kvrangedb.IterOptions{ScanLength: 20}, packed, 20) }},
		{"Put", 0, func() { err = c.Put(packed, buf[:100]) }},
	} {
		if got := testing.AllocsPerRun(500, op.run); got > op.allocs || err != nil {
			t.Errorf("%s makes %v allocations, want at most %v: %v", op.name, got, op.allocs, err)
		}
	}
}
