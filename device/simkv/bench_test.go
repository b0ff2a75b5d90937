package simkv_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

func keyOf(buf []byte, i int) []byte {
	return binary.BigEndian.AppendUint64(append(buf[:0], "test-key"...), uint64(i))
}

// inParallel splits the numbers below n between clients. Each makes its own function to do one.
func inParallel(clients, n int, newClient func() func(i int)) {
	var wg sync.WaitGroup
	for c := range clients {
		wg.Go(func() {
			do := newClient()
			for i := c; i < n; i += clients {
				do(i)
			}
		})
	}
	wg.Wait()
}

func load(b testing.TB, d *simkv.Device, n, size int, pick func(i int) int) {
	inParallel(4, n, func() func(int) {
		key, value := make([]byte, 16), make([]byte, size)
		return func(i int) {
			if err := d.Store(keyOf(key, pick(i)), value); err != nil {
				b.Error(err)
			}
		}
	})
}

// reportProcessorTime starts counting the whole process's, which other work on the host disturbs less than the clock.
func reportProcessorTime(b *testing.B) (stop func()) {
	used := func() int64 {
		var usage syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	start := used()
	return func() { b.ReportMetric(float64(used()-start)/float64(b.N), "cpu-ns/op") }
}

func inOrder(i int) int { return i }

var benchSizes = []struct{ size, records int }{{150, 2_000_000}, {4100, 250_000}}

// BenchmarkLoad stores new keys from 4 clients, and flushes once.
func BenchmarkLoad(b *testing.B) {
	for _, c := range benchSizes {
		b.Run(fmt.Sprint(c.size), func(b *testing.B) {
			d := openDir(b, b.TempDir(), simkv.Config{}, device.OpenOrCreate)
			b.SetBytes(int64(c.size))
			defer reportProcessorTime(b)()
			b.ResetTimer()
			load(b, d, b.N, c.size, inOrder)
			if err := d.Flush(); err != nil {
				b.Fatal(err)
			}
			b.StopTimer()
		})
	}
}

// BenchmarkOverwrite reports the write amplification of uniform overwrites, the worst case for reclaiming.
func BenchmarkOverwrite(b *testing.B) {
	const records, size = 60_000, 4100
	d := openDir(b, b.TempDir(), simkv.Config{}, device.OpenOrCreate)
	load(b, d, records, size, inOrder)
	before := d.Counters()
	b.ResetTimer()
	load(b, d, b.N, size, func(int) int { return rand.IntN(records) })
	c := d.Counters().Since(before)
	b.ReportMetric(1+float64(c.BytesMoved)/float64(c.BytesWritten), "amplification")
}

// BenchmarkRead reads random keys from 4 clients. A view looks at 100 bytes of each value, and is timed per key.
func BenchmarkRead(b *testing.B) {
	for _, c := range benchSizes {
		b.Run(fmt.Sprint(c.size), func(b *testing.B) {
			dir := b.TempDir()
			d := openDir(b, dir, simkv.Config{}, device.OpenOrCreate)
			load(b, d, c.records, c.size, inOrder)
			b.Run("reopen", func(sub *testing.B) {
				for range sub.N {
					sub.StopTimer()
					must(sub, d.Close())
					sub.StartTimer()
					d = openDir(b, dir, simkv.Config{}, device.OpenExisting)
				}
			})
			b.Run("retrieve", func(b *testing.B) {
				inParallel(4, b.N, func() func(int) {
					key, buf := make([]byte, 16), make([]byte, 0, c.size)
					return func(int) {
						if _, err := d.Retrieve(keyOf(key, rand.IntN(c.records)), buf); err != nil {
							b.Error(err)
						}
					}
				})
			})
			for _, batch := range []int{1, 20} {
				b.Run(fmt.Sprint("view-", batch), func(b *testing.B) { viewRandomly(b, d, 4, batch, c.records) })
			}
		})
	}
}

func viewRandomly(b *testing.B, d *simkv.Device, clients, batch, records int) {
	defer reportProcessorTime(b)()
	inParallel(clients, b.N/batch, func() func(int) {
		keys, part := make([][]byte, batch), make([]byte, 100)
		visit := func(_ int, value []byte, err error) {
			if err != nil {
				b.Error(err)
			} else {
				copy(part, value[(len(value)-len(part))/2:])
			}
		}
		return func(int) {
			for i := range keys {
				keys[i] = keyOf(keys[i], rand.IntN(records))
			}
			d.View(keys, visit)
		}
	})
}

// BenchmarkProfile reports each measured rate and latency as a ratio to what the profile's parameters give.
func BenchmarkProfile(b *testing.B) {
	const records = 1000
	for _, c := range []struct {
		name         string
		cfg          simkv.Config
		write        bool
		size, depth  int
		rate, micros float64
	}{
		{"pm983/read/depth-1", simkv.Config{Profile: "pm983"}, false, 4096, 1, 10_000, 100},
		{"pm983/read/depth-8", simkv.Config{Profile: "pm983"}, false, 4096, 8, 80_000, 100},
		{"pm983/read/depth-64", simkv.Config{Profile: "pm983"}, false, 4096, 64, 200_000, 320},
		{"pm983/write/depth-1", simkv.Config{Profile: "pm983"}, true, 4096, 1, 20_000, 50},
		{"pm983/write/depth-64", simkv.Config{Profile: "pm983"}, true, 4096, 64, 108_000, 593},
		{"pm983/write-64B/depth-64", simkv.Config{Profile: "pm983"}, true, 64, 64, 119_800, 534},
		{"pm983-slowed/read/depth-64", simkv.Config{Profile: "pm983", Slowdown: 10}, false, 4096, 64, 20_000, 3200},
		{"pm983-block/read/depth-64", simkv.Config{Profile: "pm983-block"}, false, 4096, 64, 580_000, 110},
	} {
		b.Run(c.name, func(b *testing.B) {
			d := newMemory(b, c.cfg)
			load(b, d, records, c.size, inOrder)
			var waited atomic.Int64
			b.ResetTimer()
			inParallel(c.depth, b.N, func() func(int) {
				key, buf := make([]byte, 16), make([]byte, c.size)
				return func(i int) {
					var err error
					start := time.Now()
					if c.write {
						err = d.Store(keyOf(key, i%records), buf)
					} else {
						_, err = d.Retrieve(keyOf(key, i%records), buf[:0])
					}
					if waited.Add(int64(time.Since(start))); err != nil {
						b.Error(err)
					}
				}
			})
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds()/c.rate, "rate/model")
			b.ReportMetric(float64(waited.Load())/1e3/float64(b.N)/c.micros, "latency/model")
		})
	}
	for _, batch := range []int{1, 50} {
		b.Run(fmt.Sprint("pm983/view-", batch), func(b *testing.B) {
			d := newMemory(b, simkv.Config{Profile: "pm983"})
			load(b, d, records, 4096, inOrder)
			b.ResetTimer()
			viewRandomly(b, d, 1, batch, records)
		})
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
