package flexspace_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/flexspace"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const testName = "test"

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// fixture is a space on the real store.
type fixture struct {
	*flexspace.Space
	tb testing.TB
	db *kvrangedb.DB
}

func openIn(tb testing.TB, db *kvrangedb.DB, err error) *fixture {
	tb.Helper()
	must(tb, err)
	tb.Cleanup(func() { _ = db.Close() }) // a test may have closed it
	space, err := flexspace.Open(db, testName)
	must(tb, err)
	tb.Cleanup(func() { _ = space.Close() })
	return &fixture{space, tb, db}
}

func openAt(tb testing.TB, location string, opts *kvrangedb.Options) *fixture {
	tb.Helper()
	db, err := kvrangedb.Open(location, opts)
	return openIn(tb, db, err)
}

func openOn(tb testing.TB, dev *simkv.Device) *fixture {
	tb.Helper()
	db, err := kvrangedb.OpenDevice(dev, &kvrangedb.Options{ValueCacheSize: -1})
	return openIn(tb, db, err)
}

func newDevice(tb testing.TB) *simkv.Device {
	dev, err := simkv.NewMemory(simkv.Config{Volatile: true})
	must(tb, err)
	return dev
}

func (f *fixture) shutDown() {
	f.tb.Helper()
	must(f.tb, errors.Join(f.Close(), f.db.Close()))
}

func (f *fixture) write(p []byte, off int64) {
	if _, err := f.WriteAt(p, off); err != nil {
		f.tb.Fatal(err)
	}
}

func (f *fixture) contents() []byte {
	f.tb.Helper()
	p, err := io.ReadAll(io.NewSectionReader(f, 0, flexspace.MaxSize))
	must(f.tb, err)
	return p
}

func (f *fixture) expect(want []byte) {
	f.tb.Helper()
	if got := f.contents(); !bytes.Equal(got, want) {
		f.tb.Fatalf("%d bytes differ from the %d expected", len(got), len(want))
	}
	if report, err := f.Check(context.Background()); err != nil || len(report.Problems) > 0 {
		f.tb.Fatalf("check: %v, %q", err, report.Problems)
	}
}

func (f *fixture) countKeys() (n int) {
	it, err := f.db.NewIter(&kvrangedb.IterOptions{KeysOnly: true})
	must(f.tb, err)
	for ok := it.First(); ok; ok = it.Next() {
		n++
	}
	must(f.tb, errors.Join(it.Err(), it.Close()))
	return n
}

func newRand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func randomBytes(rng *rand.Rand, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32()), byte(rng.Uint32())}).Read(p) // never fails
	return p
}

// changeAtRandom makes the same change to the space and to model.
func (f *fixture) changeAtRandom(rng *rand.Rand, model []byte) []byte {
	f.tb.Helper()
	off, n := rng.IntN(len(model)+1), 1+rng.IntN(1<<rng.IntN(18))
	within := min(n, len(model)-off)
	switch choice := rng.IntN(100); {
	case choice < 35:
		p := randomBytes(rng, n)
		f.write(p, int64(off))
		return slices.Replace(model, off, off+within, p...)
	case choice < 60:
		p := randomBytes(rng, n)
		must(f.tb, f.Insert(p, int64(off)))
		return slices.Insert(model, off, p...)
	case choice < 65:
		must(f.tb, f.InsertHole(int64(off), int64(n)))
		return slices.Insert(model, off, make([]byte, n)...)
	case choice < 88:
		must(f.tb, f.Collapse(int64(off), int64(within)))
		return slices.Delete(model, off, off+within)
	case choice < 97:
		must(f.tb, f.PunchHole(int64(off), int64(n)))
		clear(model[off : off+within])
	case choice < 99:
		must(f.tb, f.Defragment(context.Background(), int64(off), int64(n)))
	default:
		must(f.tb, f.Truncate(int64(off)))
		return model[:off]
	}
	return model
}

func rounds(full int) int {
	if testing.Short() {
		return max(1, full/4)
	}
	return full
}

func TestAgreesWithByteArrayAcrossReopening(t *testing.T) {
	dir, rng := t.TempDir(), newRand(1)
	var model []byte
	for range rounds(8) {
		f := openAt(t, dir, nil)
		f.expect(model)
		for range 400 {
			model = f.changeAtRandom(rng, model)
		}
		f.expect(model)
		f.shutDown()
	}
	f := openAt(t, dir, &kvrangedb.Options{ReadOnly: true})
	if err := f.Insert([]byte{1}, 0); !errors.Is(err, kvrangedb.ErrReadOnly) {
		t.Errorf("insert into a read-only store: %v", err)
	}
	f.expect(model)
}

func TestPowerCutKeepsPrefixOfChanges(t *testing.T) {
	dev, rng := newDevice(t), newRand(2)
	sinceSync := [][]byte{nil}
	for range rounds(24) {
		f := openOn(t, dev)
		model := f.contents()
		if !slices.ContainsFunc(sinceSync, func(state []byte) bool { return bytes.Equal(state, model) }) {
			t.Fatalf("%d bytes are no state since the last sync", len(model))
		}
		f.expect(model)
		for i := range 40 {
			model = f.changeAtRandom(rng, model)
			if i%25 == 0 {
				must(t, f.Sync())
				sinceSync = nil
			}
			sinceSync = append(sinceSync, bytes.Clone(model))
		}
		dev = dev.CutPower(func() bool { return rng.IntN(8) > 0 })
	}
}

func TestLargeCutFreesItsRecords(t *testing.T) {
	const extents, length, keep = 20_000, 8, 70_000
	dev, data := newDevice(t), randomBytes(newRand(1), extents*length)
	f := openOn(t, dev)
	f.write(data[:keep], 0)
	for off := keep; off < len(data); off += length / 2 {
		f.write(data[off:off+length/2], int64(off))
	}
	must(t, errors.Join(f.Truncate(keep), f.Sync()))
	f = openOn(t, dev.CutPower(func() bool { return false }))
	f.expect(data[:keep])
	must(t, f.Close())
	if keys := f.countKeys(); keys > 10 {
		t.Errorf("%d records are left", keys)
	}
}

func TestFullDevice(t *testing.T) {
	f, chunk := openAt(t, "sim:"+t.TempDir()+"?capacity=32MiB", nil), randomBytes(newRand(1), 256<<10)
	fill := func() (size int64) {
		for ; ; size += int64(len(chunk)) {
			if _, err := f.WriteAt(chunk, size); errors.Is(err, kvrangedb.ErrNoSpace) {
				return size
			} else if err != nil {
				t.Fatal(err)
			}
		}
	}
	size := fill()
	f.expect(bytes.Repeat(chunk, int(size)/len(chunk)))
	must(t, errors.Join(f.Truncate(size-40_000), f.PunchHole(5, 100_000), f.Collapse(7, 1), f.Remove()))
	if again := fill(); size < 16<<20 || again < size*3/4 {
		t.Errorf("the device held %d bytes, and then %d", size, again)
	}
}

func TestDamageIsReportedAndRepaired(t *testing.T) {
	dev, data := newDevice(t), randomBytes(newRand(1), 1<<20)
	f := openOn(t, dev)
	f.write(data, 0)
	must(t, f.db.Compact(context.Background()))
	f.shutDown()
	const victim = 500_000
	for _, key := range dev.Keys() {
		must(t, dev.Damage(key, func(value []byte) []byte {
			if i := bytes.Index(value, data[victim:victim+16]); i >= 0 {
				value = bytes.Clone(value)
				value[i] ^= 1
			}
			return value
		}))
	}
	f = openOn(t, dev)
	if n, err := f.ReadAt(make([]byte, len(data)), 0); !errors.Is(err, kvrangedb.ErrCorrupt) || n > victim {
		t.Fatalf("read %d bytes: %v", n, err)
	}
	report, err := f.Repair(context.Background())
	if want := []flexspace.Range{{Off: 7 << 16, Len: 1 << 16}}; err != nil || !slices.Equal(report.Damaged, want) {
		t.Fatalf("%+v, %v", report, err)
	}
	clear(data[7<<16 : 8<<16])
	f.expect(data)
}

func TestNamesAreApart(t *testing.T) {
	f := openAt(t, "mem:", nil)
	f.write(make([]byte, 100_000), 0)
	names := []string{testName + "\x00", testName + "\x04", "tes", strings.Repeat("\xff", flexspace.MaxNameSize)}
	for _, name := range names {
		other, err := flexspace.Open(f.db, name)
		must(t, err)
		must(t, errors.Join(other.Insert([]byte(name), 0), other.Close()))
	}
	if must(t, f.Remove()); f.countKeys() != len(names) {
		t.Errorf("%d records for %d small spaces", f.countKeys(), len(names))
	}
	for name, want := range map[string]error{
		"": flexspace.ErrName, strings.Repeat("x", flexspace.MaxNameSize+1): flexspace.ErrName, testName: kvrangedb.ErrLocked,
	} {
		if _, err := flexspace.Open(f.db, name); !errors.Is(err, want) {
			t.Errorf("Open(%q): %v, want %v", name, err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	f, huge := openAt(t, "mem:", nil), make([]byte, flexspace.MaxChange+1)
	_, pastEnd := f.WriteAt(huge, flexspace.MaxSize-flexspace.MaxChange)
	_, negative := f.WriteAt(huge, -1)
	for i, c := range []struct{ got, want error }{
		{pastEnd, flexspace.ErrTooLarge}, {negative, flexspace.ErrRange},
		{f.Insert(huge, 0), flexspace.ErrTooLarge}, {f.Collapse(0, 1), flexspace.ErrRange},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: %v, want %v", i, c.got, c.want)
		}
	}
	if f.expect(nil); testing.Short() {
		return
	}
	huge[flexspace.MaxChange] = 7
	f.write(huge, 0)
	if _, err := f.ReadAt(huge[:1], flexspace.MaxChange); err != nil || huge[0] != 7 {
		t.Errorf("the last byte of a long write is %d: %v", huge[0], err)
	}
}

func TestCloseRacesWithCalls(t *testing.T) {
	f := openAt(t, "mem:", nil)
	f.write(make([]byte, 200_000), 0)
	var group errgroup.Group
	started := make(chan bool)
	for _, call := range []func() error{
		func() error { return f.Insert([]byte{1}, 1000) },
		func() error { _, err := f.ReadAt(make([]byte, 100), 990); return err },
		func() error { return f.Defragment(context.Background(), 0, flexspace.MaxSize) },
	} {
		group.Go(func() error {
			err := call()
			for started <- true; err == nil; {
				err = call()
			}
			if errors.Is(err, kvrangedb.ErrClosed) {
				return nil
			}
			return err
		})
		<-started
	}
	must(t, errors.Join(f.Close(), group.Wait()))
	if err := f.Close(); !errors.Is(err, kvrangedb.ErrClosed) {
		t.Errorf("second Close: %v", err)
	}
	must(t, f.db.Close())
	if _, err := flexspace.Open(f.db, testName); !errors.Is(err, kvrangedb.ErrClosed) {
		t.Errorf("Open on a closed store: %v", err)
	}
}
