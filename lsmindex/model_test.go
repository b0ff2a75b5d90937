package lsmindex

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// tinySizes makes a few hundred keys enough for many partitions and layers.
var tinySizes = index.Sizes{Block: 256, PartitionKeys: 128, PartitionBytes: 4 << 10, Kept: 512, Rewrite: 4 << 10}

type model map[string]string

// fixture is an index, and the map that it should equal.
type fixture struct {
	*testing.T
	*testgen.Gen
	dev   *simkv.Device
	index *Index
	model model
}

// sequential skips a test under -short, which is for the race detector, if it has only one goroutine.
func sequential(t *testing.T) {
	if testing.Short() {
		t.Skip("slow, and has no goroutines to race")
	}
}

func newDevice(t *testing.T, config simkv.Config) *simkv.Device {
	dev, err := simkv.NewMemory(config)
	if err != nil {
		t.Fatal(err)
	}
	return dev
}

func newFixture(t *testing.T, seed uint64, config simkv.Config) *fixture {
	f := &fixture{T: t, Gen: testgen.New(seed, 2000, 64), dev: newDevice(t, config), model: model{}}
	f.open()
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) wantErr(err, want error) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("got %v, want %v", err, want)
	}
}

// open opens the index with no cache, so that reading a record that was freed too soon fails.
func (f *fixture) open() {
	f.Helper()
	var err error
	f.index, err = open(f.dev, Options{CacheSize: -1}, tinySizes)
	f.must(err)
}

func (f *fixture) reopen() {
	f.Helper()
	f.must(f.index.Close())
	f.open()
}

// randomBatch returns a batch, and what the model is after it.
func (f *fixture) randomBatch(deletePercent int) (*Batch, model) {
	b, after := new(Batch), maps.Clone(f.model)
	for range 1 + f.IntN(1<<f.IntN(8)) {
		key := f.Key()
		if f.IntN(100) < deletePercent {
			b.Delete(key)
			delete(after, string(key))
			continue
		}
		payload := f.Value()
		b.Put(key, payload)
		after[string(key)] = string(payload)
	}
	return b, after
}

func (f *fixture) commit(batches, deletePercent int) {
	f.Helper()
	for range batches {
		b, after := f.randomBatch(deletePercent)
		f.must(f.index.Commit(b))
		f.model = after
	}
}

func (f *fixture) repair() []Range {
	f.Helper()
	lost, err := f.index.Repair(f.Context())
	f.must(err)
	return lost
}

func (f *fixture) contents() (model, error) {
	found := model{}
	return found, f.index.Ascend(nil, nil, func(key, payload []byte) bool {
		found[string(key)] = string(payload)
		return true
	})
}

func (f *fixture) verify() {
	f.Helper()
	found, err := f.contents()
	f.must(err)
	if !maps.Equal(found, f.model) {
		f.Fatalf("the index's %d keys differ from the %d expected", len(found), len(f.model))
	}
}

// verifyNoLeak requires that the device has the roots, the current version's records, and no others but ballast.
func (f *fixture) verifyNoLeak() {
	f.Helper()
	want := 2
	for _, records := range f.index.writer.objects.Extents(f.index.current.objects()...) {
		want += int(records.Count)
	}
	got := len(slices.DeleteFunc(f.dev.Keys(), func(key []byte) bool { return record.Kind(key[0]) == record.Ballast }))
	if got != want {
		f.Fatalf("the device has %d records, and the index needs %d", got, want)
	}
}

func (f *fixture) compareGet() {
	key := f.Key()
	got, err := f.index.Get(key)
	want, present := f.model[string(key)]
	if !present {
		f.wantErr(err, device.ErrNotFound)
	} else if err != nil || string(got) != want {
		f.Fatalf("%q is %q (%v), want %q", key, got, err, want)
	}
}

func (f *fixture) compareScan() {
	lower, upper := f.Range()
	if f.IntN(2) == 0 {
		lower, upper = f.Bound(), f.Bound()
	}
	var got, want []string
	for key := range f.model {
		if key >= string(lower) && (upper == nil || key < string(upper)) {
			want = append(want, key)
		}
	}
	slices.Sort(want)
	scan := f.index.Ascend
	if f.IntN(2) == 0 {
		scan = f.index.Descend
		slices.Reverse(want)
	}
	limit := 1 + f.IntN(300)
	f.must(scan(lower, upper, func(key, payload []byte) bool {
		if string(payload) != f.model[string(key)] {
			f.Fatalf("%q has the payload %q", key, payload)
		}
		got = append(got, string(key))
		return len(got) < limit
	}))
	if want = want[:min(limit, len(want))]; !slices.Equal(got, want) {
		f.Fatalf("[%q, %q) has %q, want %q", lower, upper, got, want)
	}
}

func TestHistoriesAgreeWithAMap(t *testing.T) {
	for name, config := range map[string]simkv.Config{
		"plain":         {},
		"small records": {Limits: &device.Limits{MaxValue: record.ChecksumSize + minSpan}},
		"deep queue":    {Profile: "pm983", Untimed: true, Misleading: true},
	} {
		t.Run(name, func(t *testing.T) {
			if config.Profile == "" {
				sequential(t)
			}
			f, partitions := newFixture(t, uint64(len(name)), config), 0
			for step := range 300 {
				f.commit(1, []int{10, 30, 97}[step/50%3])
				f.verifyNoLeak()
				for range 3 {
					f.compareGet()
					f.compareScan()
				}
				switch f.IntN(40) {
				case 0:
					f.must(f.index.Compact(t.Context()))
				case 1, 2:
					f.reopen()
				case 3:
					if lost := f.repair(); len(lost) > 0 {
						t.Fatalf("a sound index lost %q", lost)
					}
				}
				partitions = max(partitions, f.index.current.tree.Stats().Partitions)
			}
			f.reopen()
			f.verify()
			if partitions < 4 {
				t.Errorf("there were never more than %d partitions", partitions)
			}
		})
	}
}

func TestAScanSeesOneMomentAndHoldsOnlyThat(t *testing.T) {
	f := newFixture(t, 1, simkv.Config{})
	f.commit(60, 10)
	before, records, seen := f.model, len(f.dev.Keys()), model{}
	f.must(f.index.Descend(nil, nil, func(key, payload []byte) bool {
		if len(seen) == 0 {
			f.commit(150, 40)
			f.repair()
			f.commit(150, 40)
			f.must(f.index.Compact(t.Context()))
		}
		seen[string(key)] = string(payload)
		return true
	}))
	if !maps.Equal(seen, before) {
		t.Errorf("the scan's %d keys differ from the %d at its start", len(seen), len(before))
	}
	during := len(f.dev.Keys())
	f.commit(1, 100)
	f.verifyNoLeak()
	if held := during - len(f.dev.Keys()); held > records {
		t.Errorf("the scan held %d records, and its version had %d", held, records)
	}
}

func TestReadersBesideCommits(t *testing.T) {
	const keys, commits = 300, 60
	f := newFixture(t, 1, simkv.Config{})
	setAll := func(to byte) error {
		var b Batch
		for i := range keys {
			b.Put(fmt.Append(nil, i), []byte{to})
		}
		return f.index.Commit(&b)
	}
	f.must(setAll(0))
	var group errgroup.Group
	for range 2 {
		group.Go(func() error {
			for i := range commits / 2 {
				if err := setAll(byte(i)); err != nil {
					return err
				}
			}
			return nil
		})
		group.Go(func() error {
			for range commits {
				found, err := f.contents()
				_, getErr := f.index.Get([]byte("7"))
				if versions := slices.Compact(slices.Sorted(maps.Values(found))); len(found) != keys || len(versions) != 1 {
					return errors.Join(err, fmt.Errorf("a scan saw %d keys, of the commits %q", len(found), versions))
				}
				if getErr != nil {
					return getErr
				}
			}
			return nil
		})
	}
	f.must(group.Wait())
	f.reopen()
	f.verifyNoLeak()
}

func TestLargestEntriesInADirectory(t *testing.T) {
	f, dir := &fixture{T: t, model: model{}}, t.TempDir()
	for round := range 3 {
		dev, err := device.Open(dir, device.OpenOrCreate)
		f.must(err)
		f.index, err = Open(dev, nil)
		f.must(err)
		f.verify()
		var b Batch
		for i := range 100 {
			key, payload := bytes.Repeat([]byte{byte(i), byte(round)}, MaxKeySize/2), bytes.Repeat([]byte{byte(i)}, MaxPayloadSize)
			b.Put(key, payload)
			f.model[string(key)] = string(payload)
		}
		f.must(errors.Join(f.index.Commit(&b), f.index.Close(), dev.Close()))
	}
}

func TestMisuse(t *testing.T) {
	f := newFixture(t, 1, simkv.Config{})
	f.commit(30, 10)
	var b Batch
	for _, c := range []struct {
		key, payload int
		want         error
	}{{0, 1, device.ErrKeySize}, {MaxKeySize + 1, 1, device.ErrKeySize}, {1, MaxPayloadSize + 1, device.ErrValueSize}} {
		b.Reset()
		b.Put([]byte("good"), nil)
		b.Put(make([]byte, c.key), make([]byte, c.payload))
		f.wantErr(f.index.Commit(&b), c.want)
	}
	b.Reset()
	f.must(errors.Join(f.index.Commit(&b), f.index.Commit(nil)))
	f.verify()
	_, err := f.index.Get(nil)
	f.wantErr(err, device.ErrKeySize)
	_, err = Open(nil, nil)
	f.wantErr(err, device.ErrNoStore)
	_, err = Open(f.dev, nil)
	f.wantErr(err, device.ErrLocked)
	for _, scan := range []func([]byte, []byte, func(_, _ []byte) bool) error{f.index.Ascend, f.index.Descend} {
		f.must(scan(nil, []byte{}, func(key, _ []byte) bool {
			t.Errorf("%q is below the empty key", key)
			return false
		}))
	}

	f.wantErr(f.index.Ascend(nil, nil, func(_, _ []byte) bool { return f.index.Close() == nil }), device.ErrClosed)
	_, err = f.index.Get([]byte("k"))
	_, repairErr := f.index.Repair(t.Context())
	for _, err := range []error{err, repairErr, f.index.Commit(&b), f.index.Compact(t.Context()), f.index.Descend(nil, nil, nil), f.index.Close()} {
		f.wantErr(err, device.ErrClosed)
	}
}
