package kvrangedb

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/rangefilter"
)

func TestKeysAndTagsAtTheirLimits(t *testing.T) {
	for _, maxRecord := range []int{256, 2 << 20} {
		f := startManual(t, simkv.Config{Limits: &device.Limits{MaxValue: maxRecord}}, Options{MemtableSize: minMemtable})
		tag := bytes.Repeat([]byte{0xFF}, MaxTagSize)
		var keys []string
		for i := range 20 {
			keys = append(keys, strings.Repeat("\xff", MaxKeySize-1)+string([]byte{byte(255 - i)}), string([]byte{byte(i)}))
		}
		for i, key := range keys {
			f.must(f.PutWith([]byte(key), []byte("v"), PutOptions{Placement: Placement(i % 3), Tag: tag}))
			f.want[key], f.known[key] = "v", true
		}
		f.unsetRange(keys[0], keys[0]+"\x00")
		f.must(f.Sync())
		f.stopDead(true)
		for _, next := range []func(){f.start, f.compact, f.restart} {
			next()
			f.verify()
			it, err := f.NewIter(nil)
			f.must(err)
			for it.Prev() {
				if !bytes.Equal(it.Tag(), tag) {
					t.Fatalf("a tag came back as %q", it.Tag())
				}
			}
			f.must(it.Close())
		}
	}
}

func TestValueAtItsLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes too much memory under the race detector")
	}
	f := startManual(t, simkv.Config{}, Options{})
	key, value := bytes.Repeat([]byte("k"), MaxKeySize), freshValue(MaxValueSize)
	f.must(errors.Join(f.PutWith(key, value, PutOptions{Placement: Hot, Tag: make([]byte, MaxTagSize)}), f.Sync()))
	f.stopDead(true)
	f.start()
	f.compact()
	if got, err := f.Get(key); err != nil || !bytes.Equal(got, value) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestBatchAtItsLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes too much memory under the race detector")
	}
	f := startManual(t, simkv.Config{}, Options{})
	value := make([]byte, MaxValueSize-1)
	var b Batch
	for _, key := range "abcd" {
		b.Put([]byte{byte(key)}, value)
	}
	if b.Size() != MaxBatchSize {
		t.Fatalf("the batch has %d bytes", b.Size())
	}
	f.must(f.Apply(&b))
	if got, err := f.AppendValue(value[:0], []byte("d")); err != nil || len(got) != len(value) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}

	b.Reset()
	for _, key := range "efg" {
		b.Put([]byte{byte(key)}, value)
	}
	b.Put([]byte("hh"), value)
	f.mustFail(f.Apply(&b), ErrBatchSize)
	f.mustFail(failure(f.Get([]byte("e"))), ErrNotFound)
}

func TestInputPastALimitChangesNothing(t *testing.T) {
	f := startTapped(t)
	f.set("key", 10, Auto)
	key, longKey := []byte("key"), make([]byte, MaxKeySize+1)
	for name, c := range map[string]struct {
		key, value []byte
		opts       PutOptions
		want       error
	}{
		"empty key":    {want: ErrKeySize},
		"long key":     {key: longKey, want: ErrKeySize},
		"long value":   {key: key, value: make([]byte, MaxValueSize+1), want: ErrValueSize},
		"long tag":     {key: key, opts: PutOptions{Tag: make([]byte, MaxTagSize+1)}, want: ErrTagSize},
		"no placement": {key: key, opts: PutOptions{Placement: Inline + 1}, want: ErrOptions},
	} {
		var b Batch
		b.Delete(key)
		b.PutWith(c.key, c.value, c.opts)
		b.Put([]byte("after"), nil)
		errs := []error{f.PutWith(c.key, c.value, c.opts), f.Apply(&b)}
		f.must(f.Update(func(tx *Tx) error {
			errs = append(errs, tx.PutWith(c.key, c.value, c.opts))
			return nil
		}))
		if errors.Is(c.want, ErrKeySize) {
			errs = append(errs, f.Delete(c.key), failure(f.Get(c.key)), failure(f.GetMany([][]byte{key, c.key})))
		}
		for i, err := range errs {
			if !errors.Is(err, c.want) {
				t.Errorf("%s, call %d: got %v, want %v", name, i, err, c.want)
			}
		}
	}
	f.mustFail(f.DeleteRange(nil, append(longKey, 0)), ErrKeySize)
	f.must(errors.Join(f.DeleteRange([]byte("z"), []byte("a")), f.DeleteRange(nil, []byte{})))
	if f.verify(); f.Stats().Commits != 1 {
		t.Errorf("there were %d commits", f.Stats().Commits)
	}
}

func TestExtremeOptions(t *testing.T) {
	for _, size := range []int{-1, minMemtable - 1, maxMemtable + 1} {
		f := blankFixture(t, simkv.Config{}, Options{MemtableSize: size})
		if f.mustFail(f.tryStart(), ErrOptions); len(f.drive.Keys()) > 0 {
			t.Error("bad options made a store")
		}
	}
	for _, opts := range []Options{
		{IndexCacheSize: 1, ValueCacheSize: 1, RangeFilter: rangefilter.Options{BitsPerKey: math.SmallestNonzeroFloat64}},
		{IndexCacheSize: math.MaxInt64, ValueCacheSize: math.MaxInt64, RangeFilter: rangefilter.Options{BitsPerKey: math.Inf(1)}},
		{IndexCacheSize: math.MinInt64, ValueCacheSize: math.MinInt64, RangeFilter: rangefilter.Options{BitsPerKey: math.NaN(), Split: 99}},
	} {
		opts.MemtableSize = minMemtable
		f := startFixture(t, simkv.Config{}, opts)
		f.setAll(200, 10, Auto)
		f.restart()
		f.verify()
		for _, hint := range []int{math.MinInt, math.MaxInt} {
			it, err := f.NewIter(&IterOptions{ScanLength: hint})
			f.must(err)
			n := 0
			for range it.All() {
				n++
			}
			if f.must(it.Close()); n != len(f.want) {
				t.Errorf("with a hint of %d a scan finds %d keys", hint, n)
			}
		}
	}
}
