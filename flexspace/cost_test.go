package flexspace_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb"
)

const chunkSize = 1 << 20

func (f *fixture) fill(size int64) {
	chunk := randomBytes(newRand(1), chunkSize)
	for off := int64(0); off < size; off += chunkSize {
		f.write(chunk, off)
	}
}

// insertCost returns the bytes that reach the device when one byte goes into the middle of a space and is synced.
func insertCost(tb testing.TB, size int64) uint64 {
	dir := tb.TempDir()
	f := openAt(tb, dir, nil)
	f.fill(size)
	f.shutDown()
	f = openAt(tb, dir, nil)
	before := f.db.Stats().Device
	middle := size/2 + 12345
	must(tb, errors.Join(f.Insert([]byte{'!'}, middle), f.Sync()))
	written := f.db.Stats().Device.Since(before).BytesWritten

	chunk, got := randomBytes(newRand(1), chunkSize), make([]byte, 2)
	if _, err := f.ReadAt(got, middle); err != nil || got[0] != '!' || got[1] != chunk[middle%chunkSize] {
		tb.Fatalf("read %q after the insert: %v", got, err)
	}
	if written == 0 || written >= 64<<10 {
		tb.Errorf("the insert wrote %d bytes", written)
	}
	return written
}

func TestInsertWritesLittle(t *testing.T) { t.Logf("%d bytes", insertCost(t, 16<<20)) }

func TestSoakInsertInOneGiB(t *testing.T) {
	if os.Getenv("KVR_SOAK") == "" {
		t.Skip("writes 1 GiB; set KVR_SOAK")
	}
	t.Logf("%d bytes", insertCost(t, 1<<30))
}

func TestOverwritesLevelOff(t *testing.T) {
	const block, size = 4096, 8 << 20
	f, rng := openAt(t, "mem:", nil), newRand(1)
	f.fill(size)
	p := randomBytes(rng, block)
	for round := range rounds(8) {
		for range size / block / 2 {
			f.write(p, block*rng.Int64N(size/block))
		}
		must(t, f.db.Compact(context.Background()))
		used := float64(f.db.Space().Used) / size
		if t.Logf("round %d: %.2f times the size", round, used); used > 2 {
			t.Fatal("that is past the bound")
		}
	}
}

func TestReadsDoNotAllocate(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector empties pools at random")
	}
	dir := t.TempDir()
	f := openAt(t, dir, nil)
	f.fill(4 * chunkSize)
	must(t, f.db.Compact(context.Background()))
	f.shutDown()
	// A store that may write has background work, whose allocations would be counted too.
	f = openAt(t, dir, &kvrangedb.Options{ReadOnly: true})
	_, err := f.ReadAt(make([]byte, 4*chunkSize), 0) // a directory loads its table as keys are first wanted
	must(t, err)
	for _, length := range []int64{4096, chunkSize} {
		p, off := make([]byte, length), int64(0)
		allocs := testing.AllocsPerRun(20, func() {
			_, err := f.ReadAt(p, off)
			must(t, err)
			off = (off + chunkSize) % (4 * chunkSize)
		})
		if allocs > 0 {
			t.Errorf("%v allocations to read %d bytes", allocs, length)
		}
	}
}

type file interface {
	ReadAt(p []byte, off int64) (int, error)
	WriteAt(p []byte, off int64) (int, error)
	Sync() error
}

// BenchmarkFile puts a space beside a file of the host, through the same work on 1 GiB.
func BenchmarkFile(b *testing.B) {
	b.Run("flexspace", func(b *testing.B) { benchmarkFile(b, openAt(b, b.TempDir(), nil)) })
	b.Run("host", func(b *testing.B) {
		f, err := os.Create(filepath.Join(b.TempDir(), "file"))
		must(b, err)
		defer f.Close()
		benchmarkFile(b, f)
	})
}

func benchmarkFile(b *testing.B, f file) {
	const size, block, blocks = 1 << 30, 4096, 50_000
	rng := newRand(1)
	p := randomBytes(rng, chunkSize)
	phases := []struct {
		unit   string
		call   func([]byte, int64) (int, error)
		random bool
		time   time.Duration
	}{
		{unit: "write-MB/s", call: f.WriteAt}, {unit: "read-MB/s", call: f.ReadAt},
		{unit: "read-4KiB-ns", call: f.ReadAt, random: true}, {unit: "write-4KiB-ns", call: f.WriteAt, random: true},
	}
	for b.Loop() {
		for i, phase := range phases {
			start := time.Now()
			var err error
			for n := 0; phase.random && n < blocks && err == nil; n++ {
				_, err = phase.call(p[:block], block*rng.Int64N(size/block))
			}
			for off := int64(0); !phase.random && off < size && err == nil; off += chunkSize {
				_, err = phase.call(p, off)
			}
			must(b, errors.Join(err, f.Sync()))
			phases[i].time += time.Since(start)
		}
	}
	b.ReportMetric(0, "ns/op")
	for _, phase := range phases {
		if mean := phase.time / time.Duration(b.N); phase.random {
			b.ReportMetric(float64(mean)/blocks, phase.unit)
		} else {
			b.ReportMetric(size/1e6/mean.Seconds(), phase.unit)
		}
	}
}
