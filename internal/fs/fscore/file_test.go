package fscore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func resized(model []byte, size int) []byte {
	return append(model[:min(size, len(model))], make([]byte, max(size-len(model), 0))...)
}

func TestContentsAgreeWithASlice(t *testing.T) {
	steps := 1000
	if testing.Short() {
		steps = 80
	}
	for seed, opts := range []Options{{}, {WriteBuffer: 4 * chunkSize}, {WriteBuffer: -1}, {BundleTime: time.Hour}} {
		f := openFixture(t, kvtest.New(), opts)
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		n := f.make(f.Root(), "file", TypeRegular)
		var model []byte
		for step := range steps {
			off, data := rng.IntN(len(model)+1), randomBytes(uint64(step), 1+rng.IntN(1<<rng.IntN(20)))
			if from := rng.IntN(2 * len(data)); from < len(data) {
				clear(data[from : from+rng.IntN(len(data)-from+1)])
			}
			within := min(len(data), len(model)-off)
			var err error
			switch op := rng.IntN(16); op {
			case 0:
				size := rng.IntN(1 << rng.IntN(21))
				_, err = f.SetAttr(n, Change{Fields: FieldSize, Size: int64(size)})
				model = resized(model, size)
			case 1:
				err, model = f.Insert(n, data, int64(off)), slices.Insert(model, off, data...)
			case 2:
				err, model = f.InsertHole(n, int64(off), int64(len(data))), slices.Insert(model, off, make([]byte, len(data))...)
			case 3:
				err, model = f.Collapse(n, int64(off), int64(within)), slices.Delete(model, off, off+within)
			case 4, 5:
				err = f.PunchHole(n, int64(off), int64(len(data)), op == 5)
				if clear(model[off : off+within]); op == 5 {
					model = resized(model, max(len(model), off+len(data)))
				}
			case 6:
				if err = f.Fsync(n); step%8 == 0 {
					if got := f.crash(); !bytes.Equal(got.contents(got.at("file")), model) {
						t.Fatalf("seed %d, step %d: the stored contents differ", seed, step)
					}
				}
			default:
				off += rng.IntN(2) * rng.IntN(5000)
				err, model = f.Write(n, data, int64(off)), resized(model, max(len(model), off+len(data)))
				copy(model[off:], data)
			}
			must(t, err)
			if !bytes.Equal(f.contents(n), model) {
				t.Fatalf("seed %d, step %d: the contents differ", seed, step)
			}
		}
	}
}

func TestScatteredWritesLeaveAsLongExtents(t *testing.T) {
	f := newFixture(t)
	const block, blocks = 4096, 512
	files := []*Node{f.make(f.Root(), "a", TypeRegular), f.make(f.Root(), "b", TypeRegular)}
	f.kv.TakeCounts()
	for range 2 {
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(blocks) {
			for _, n := range files {
				must(t, f.Write(n, randomBytes(uint64(i), block), int64(i*block)))
			}
		}
	}
	must(t, f.Sync())
	const size = 2 * block * blocks
	if c := f.kv.TakeCounts(); c.Puts > size/flex.RecordSize+8 || c.BytesWritten > size*101/100 {
		t.Errorf("%d bytes, each written twice in random order, took %+v", size, c)
	}
}

func TestOneBoundOnAllBufferedWrites(t *testing.T) {
	const bound = 1 << 20
	f := openFixture(t, kvtest.New(), Options{WriteBuffer: bound})
	for i := range 300 {
		f.file(f.Root(), nth(i), randomBytes(uint64(i), 20_000))
		if held := f.dirty.bytes.Load(); held > bound {
			t.Fatalf("%d bytes are buffered", held)
		}
	}
	for i := range 300 {
		if !bytes.Equal(f.contents(f.at(nth(i))), randomBytes(uint64(i), 20_000)) {
			t.Fatalf("file %d differs", i)
		}
	}
}

func TestTemporaryFilesAreNeverStored(t *testing.T) {
	f := newFixture(t)
	f.Release(f.file(f.Root(), "temp", randomBytes(1, 100_000)))
	must(t, errors.Join(f.Unlink(f.Root(), "temp"), f.Close()))
	if c, report := f.kv.TakeCounts(), requireSound(t, f.kv); c.BytesWritten > 2000 || report.Orphans != 0 {
		t.Errorf("took %+v, and left %d orphans", c, report.Orphans)
	}
}

func TestRenameStoresTheContentsFirst(t *testing.T) {
	f := newFixture(t)
	f.file(f.Root(), "new", []byte("whole"))
	must(t, f.Rename(f.Root(), "new", f.Root(), "config", Replace))
	if got := f.crash(); string(got.contents(got.at("config"))) != "whole" {
		t.Error("the new name is on a file without its contents")
	}
}

func TestAFailedFlushKeepsTheWrites(t *testing.T) {
	f := newFixture(t)
	n := f.file(f.Root(), "file", []byte("precious"))
	f.kv.FailNextApply(device.ErrNoSpace)
	wantErr(t, "Fsync", f.Fsync(n), device.ErrNoSpace)
	must(t, f.Fsync(n))
	if got := f.crash(); string(got.contents(got.at("file"))) != "precious" {
		t.Error("the write is lost")
	}
}

func TestSeekSeesBufferedWrites(t *testing.T) {
	f := newFixture(t)
	n := f.make(f.Root(), "sparse", TypeRegular)
	must(t, errors.Join(f.Write(n, make([]byte, 4096), 1<<20), f.Allocate(n, 0, 4<<20, true), f.Write(n, []byte("x"), 3<<20)))
	data, err1 := f.Seek(n, 2<<20, false)
	hole, err2 := f.Seek(n, 1<<20, true)
	if data != 3<<20 || hole != 1<<20+4096 || errors.Join(err1, err2) != nil || n.Attr().Allocated != 4097 {
		t.Errorf("data at %d, a hole at %d, %d allocated: %v, %v", data, hole, n.Attr().Allocated, err1, err2)
	}
	_, err := f.Seek(n, 3<<20+1, false)
	wantErr(t, "data after the last", err, syscall.ENXIO)
}

func TestAppendsLeaveAsTheyCome(t *testing.T) {
	const size = 6 * appendRun
	data := randomBytes(1, size)
	for _, piece := range []int{4096, 10240} {
		f := newFixture(t)
		n := f.make(f.Root(), "log", TypeRegular)
		f.kv.TakeCounts()
		for part := range slices.Chunk(data, piece) {
			_, err := f.Append(n, part)
			if must(t, err); f.dirty.bytes.Load() > appendRun+2*chunkSize {
				t.Fatalf("%d bytes are buffered", f.dirty.bytes.Load())
			}
		}
		// Each run may split a record, and puts a row and a log record.
		if c := f.kv.TakeCounts(); c.Puts > size/flex.RecordSize+3*size/appendRun || !bytes.Equal(f.contents(n), data) {
			t.Errorf("appends of %d bytes took %+v, or the contents differ", piece, c)
		}
	}
}
