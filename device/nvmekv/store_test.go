//go:build linux

package nvmekv

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/storetest"
)

// iommuLimit is the longest transfer that Linux 6.12 passes through an IOMMU.
const iommuLimit = 128 << 10

// newUnlimitedFake returns a drive that states no transfer limit of its own.
func newUnlimitedFake(t *testing.T) *fake {
	useOwnLockDir(t)
	f := newFake(t)
	f.controller[77] = 0
	return f
}

func TestStoreHistories(t *testing.T) {
	for seed, c := range []struct {
		name   string
		adjust func(*fake)
	}{
		{"iommu", func(f *fake) { f.kernelLimit = iommuLimit }},
		{"small transfers", func(f *fake) { f.controller[77], f.wraps, f.strictDelete = 1, true, true }},
		{"no stated size", func(f *fake) { le.PutUint64(f.namespace[:], math.MaxUint64) }},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newUnlimitedFake(t)
			c.adjust(f)
			runHistory(t, uint64(seed), f.mustOpen())
		})
	}
}

func TestStoreHistoryOnAnArrayOfNoStatedSize(t *testing.T) {
	members := make([]device.Device, 2)
	for i := range members {
		f := newUnlimitedFake(t)
		f.kernelLimit = iommuLimit
		copy(f.controller[4:], fmt.Sprint("serial ", i))
		le.PutUint64(f.namespace[:], math.MaxUint64)
		members[i] = f.mustOpen()
	}
	dev, err := array.New(members, device.OpenOrCreate)
	must(t, err)
	runHistory(t, 3, dev)
	if usage, err := dev.Usage(); usage.Used <= 0 || usage.Capacity != 0 || err != nil {
		t.Errorf("usage %+v, %v", usage, err)
	}
}

func runHistory(t *testing.T, seed uint64, dev device.Device) {
	t.Helper()
	storetest.History{Seed: seed, Steps: 2000, Keys: 500, Options: kvrangedb.Options{MemtableSize: 16 << 10}}.Run(t, dev)
}

// valueSizes lie around the sizes at which a value takes another record.
var valueSizes = []int{10, 100 << 10, 128 << 10, 300 << 10, 504 << 10, 1200 << 10}

func sizedPair(generation string, size int) (key, value []byte) {
	key = fmt.Append(nil, generation, size)
	return key, testgen.Noise(uint64(record.Checksum(key)), size)
}

func putSizes(db *kvrangedb.DB, generation string) error {
	for _, size := range valueSizes {
		if err := db.Put(sizedPair(generation, size)); err != nil {
			return err
		}
	}
	return db.Sync()
}

func wantSizes(t *testing.T, db *kvrangedb.DB, generation string) {
	t.Helper()
	for _, size := range valueSizes {
		key, want := sizedPair(generation, size)
		if got, err := db.Get(key); !bytes.Equal(got, want) {
			t.Errorf("Get of %s: %d bytes, %v", key, len(got), err)
		}
	}
}

// withStore runs use on the fake's store, and returns the error of closing it.
func withStore(t *testing.T, dev device.Device, opts *kvrangedb.Options, use func(*kvrangedb.DB)) error {
	t.Helper()
	db, err := kvrangedb.OpenDevice(dev, opts)
	must(t, err)
	use(db)
	return db.Close()
}

func TestNewStoreSendsNoLongTransfer(t *testing.T) {
	f := newUnlimitedFake(t)
	dev := f.mustOpen()
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) { must(t, putSizes(db, "new")) }))
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) { wantSizes(t, db, "new") }))
	must(t, dev.List(device.Prefix{}, func([]byte) error { return nil }))
	if longest := f.longestTransfer(); longest != iommuLimit {
		t.Errorf("the longest transfer had %d bytes, want %d", longest, iommuLimit)
	}
}

// firstRelease states the limits from which the first release laid out its stores.
type firstRelease struct{ device.Device }

func (d firstRelease) Limits() device.Limits {
	l := d.Device.Limits()
	l.MaxValue = 504 << 10
	return l
}

// fakeWithOldStore holds a store whose records have up to 504 KiB.
func fakeWithOldStore(t *testing.T) *fake {
	f := newUnlimitedFake(t)
	must(t, withStore(t, firstRelease{f.mustOpen()}, nil, func(db *kvrangedb.DB) { must(t, putSizes(db, "old")) }))
	if longest := f.longestTransfer(); longest != 504<<10 {
		t.Fatalf("the longest record has %d bytes", longest)
	}
	f.fail()
	return f
}

func TestOldStoreKeepsWorking(t *testing.T) {
	f := fakeWithOldStore(t)
	dev := f.mustOpen()
	must(t, withStore(t, dev, &kvrangedb.Options{ReadOnly: true}, func(db *kvrangedb.DB) { wantSizes(t, db, "old") }))
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		must(t, errors.Join(putSizes(db, "new"), db.Compact(t.Context())))
	}))
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		wantSizes(t, db, "old")
		wantSizes(t, db, "new")
	}))
}

func wantKernelBlamed(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, device.ErrValueSize) || errors.Is(err, device.ErrCorrupt) || !strings.Contains(err.Error(), "IOMMU") {
		t.Errorf("%s: got %v, want an error that names the kernel's limit", what, err)
	}
}

func TestOldStoreUnderAnIOMMU(t *testing.T) {
	f := fakeWithOldStore(t)
	dev := f.mustOpen()
	f.kernelLimit = iommuLimit
	small, value := sizedPair("new", 100<<10)
	large, _ := sizedPair("old", 300<<10)
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		_, err := db.Get(large)
		wantKernelBlamed(t, "Get of a long record", err)
		must(t, errors.Join(db.Put(small, value), db.Sync()))
	}))
	_ = withStore(t, dev, nil, func(db *kvrangedb.DB) { // closing repeats the error
		wantKernelBlamed(t, "Put of a long record", errors.Join(db.Put(sizedPair("new", 300<<10)), db.Sync()))
	})
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		if got, err := db.Get(small); !bytes.Equal(got, value) {
			t.Errorf("after a refused write, Get gave %d bytes and %v", len(got), err)
		}
	}))

	f.kernelLimit = mappedLimit
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) { wantSizes(t, db, "old") }))
}

// Recovery and collection must not take a record that the kernel refuses for one that is missing.
func TestRefusedRecordsAreNotGivenUp(t *testing.T) {
	f := fakeWithOldStore(t)
	dev := f.mustOpen()
	var atCrash map[string][]byte
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		must(t, putSizes(db, "logged"))
		f.mu.Lock()
		defer f.mu.Unlock()
		atCrash = maps.Clone(f.pairs)
	}))
	f.pairs, f.kernelLimit = atCrash, iommuLimit
	_, err := kvrangedb.OpenDevice(dev, nil)
	wantKernelBlamed(t, "replay of a long record", err)

	f.kernelLimit = mappedLimit
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) {
		for _, size := range valueSizes { // garbage beside the records that stay
			key, _ := sizedPair("old", size)
			must(t, db.Delete(key))
		}
	}))
	f.kernelLimit = iommuLimit
	_ = withStore(t, dev, nil, func(db *kvrangedb.DB) { // closing may repeat the error
		if err := db.Compact(t.Context()); err != nil {
			wantKernelBlamed(t, "Compact", err)
		}
	})

	f.kernelLimit = mappedLimit
	must(t, withStore(t, dev, nil, func(db *kvrangedb.DB) { wantSizes(t, db, "logged") }))
}
