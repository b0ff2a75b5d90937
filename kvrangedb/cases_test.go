package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// Ways in which comparable stores have failed their users.

func TestSpaceReturnsUnasked(t *testing.T) {
	const fixedOverhead = 3 << 20
	live := scaled(10_000_000, 10)
	kept := live / 5000
	for _, reopen := range []bool{false, true} {
		f := startFixture(t, simkv.Config{}, Options{})
		value := make([]byte, 20_000)
		for i := range 30 * kept {
			if i%30 == 0 {
				f.set(numberedKey(i), mixedSize(i/30), Auto)
			}
			f.must(f.Put([]byte(numberedKey(i)+"-gone"), value[:mixedSize(i)]))
		}
		for i := range 30 * kept {
			f.unset(numberedKey(i) + "-gone")
		}
		if reopen {
			f.restart()
		}
		f.await("usage falls", func() bool { return f.Space().Used < int64(2*live+fixedOverhead) })
		f.verify()
		f.discard()
	}
}

func TestUsageLevelsOffUnderOverwrites(t *testing.T) {
	const keys, memtable = 400, 32 << 10
	f := startFixture(t, simkv.Config{}, Options{MemtableSize: memtable})
	random := rand.New(rand.NewPCG(1, 1))
	var live, peak int64
	for i := range keys {
		live += int64(mixedSize(i))
	}
	for range scaled(60*keys, 4) {
		i := random.IntN(keys)
		f.set(numberedKey(i), mixedSize(i), Auto)
		peak = max(peak, f.Space().Used)
	}
	// A direct value is held twice until write-back, and the memtables hide what they have overwritten.
	if limit := 3*live + (commit.MaxImmutable+2)*f.sizes.Load().MemtableLog + 8*f.sizes.Load().Step; peak > limit {
		t.Errorf("usage reached %d for %d live bytes; want at most %d", peak, live, limit)
	}
	f.verify()
}

func TestCollectionRevivesNoKey(t *testing.T) {
	first, second := numberedKey(0), numberedKey(8)
	for name, remove := range map[string]func(*fixture){
		"delete":       func(f *fixture) { f.unset(first) },
		"range delete": func(f *fixture) { f.unsetRange(first, second) },
	} {
		t.Run(name, func(t *testing.T) {
			f := startTapped(t)
			f.setAll(64, 52, Cold)
			for i := range 64 {
				if i%8 != 0 {
					f.unset(numberedKey(i))
				}
			}
			f.fold()
			collected := f.pauseIn(ofKind(simkv.OpStore, record.Cold), func() error { return f.collect(scheduler.Compacted) })
			remove(f)
			f.set(second, 52, Cold)
			f.commits.Rotate()
			compacted := make(chan error, 1)
			go func() { compacted <- f.compactNow() }()
			f.must(errors.Join(collected(), <-compacted))
			f.verify()
			f.restart()
			f.verify()
		})
	}
}

func TestCollectionFreesNoValueInUse(t *testing.T) {
	t.Parallel()
	f := startFixture(t, simkv.Config{}, Options{MemtableSize: 64 << 10, IndexCacheSize: -1})
	fill := func() {
		for i := range 500 {
			f.set(numberedKey(i), mixedSize(i), Auto)
		}
	}
	fill()
	snapshot, err := f.NewSnapshot()
	f.must(err)
	inSnapshot := maps.Clone(f.want)
	fill()
	it, err := f.NewIter(nil)
	f.must(err)
	inIterator := maps.Clone(f.want)
	fill()
	f.compact()

	f.must(f.holds(snapshot, inSnapshot))
	found := contents{}
	for key, value := range it.All() {
		found[string(key)] = string(value)
	}
	if f.must(it.Err()); !maps.Equal(found, inIterator) {
		t.Fatal(difference(found, inIterator))
	}
	f.must(errors.Join(snapshot.Close(), it.Close()))
	f.await("space returns", func() bool { return f.Space().Used < int64(f.Stats().UserBytes)/3*5/4 })
	f.verify()
}

func TestPrefetchReadsOnlyWhatIsWanted(t *testing.T) {
	const values, size = 12, 1 << 20
	goroutines := runtime.NumGoroutine()
	for _, placement := range []Placement{Hot, Cold} {
		f := startManual(t, simkv.Config{Profile: "pm983", Untimed: true}, Options{ValueCacheSize: -1})
		f.setAll(values, size, placement)
		f.compact()
		scan := func(opts IterOptions, use func(*Iterator)) device.Counters {
			return f.cost(func() {
				it, err := f.NewIter(&opts)
				f.must(err)
				use(it)
				_ = it.Close() // use has looked at Err
			})
		}
		for _, hint := range []int{0, 1, 2, 1000} {
			walk := func(it *Iterator) {
				for range it.All() {
					continue
				}
				f.must(it.Err())
			}
			empty := scan(IterOptions{ScanLength: hint, Prefix: []byte(numberedKey(3) + "-")}, walk)
			keysOnly := scan(IterOptions{ScanLength: hint, KeysOnly: true}, walk)
			if empty.Reads+keysOnly.Reads > 0 {
				t.Errorf("hint %d: an empty range took %d reads, and a key-only scan %d", hint, empty.Reads, keysOnly.Reads)
			}
			early := scan(IterOptions{ScanLength: hint}, func(it *Iterator) {
				it.First()
				_, err := it.Value()
				f.must(err)
			})
			found := contents{}
			whole := scan(IterOptions{ScanLength: hint}, func(it *Iterator) {
				for key, value := range it.All() {
					found[string(key)] = string(value)
				}
			})
			if !maps.Equal(found, f.want) || early.BytesRead > query.MaxPrefetchBytes+size/100 || whole.BytesRead > values*size*101/100 {
				t.Errorf("hint %d: %d bytes for one value, and %d for %d", hint, early.BytesRead, whole.BytesRead, len(found))
			}
		}
		f.discard()
	}
	awaitGoroutines(t, goroutines)
}

func awaitGoroutines(t *testing.T, n int) {
	t.Helper()
	if !soon(func() bool { return runtime.NumGoroutine() <= n }) {
		t.Errorf("there were %d goroutines, and are %d", n, runtime.NumGoroutine())
	}
}

func TestReadErrorInTheWindowReachesTheCaller(t *testing.T) {
	f := startManual(t, simkv.Config{Profile: "pm983", Untimed: true}, Options{ValueCacheSize: -1})
	f.setAll(10, 100, Hot)
	f.failOn(onRecord(simkv.OpRetrieve, f.home(numberedKey(4))), simkv.Fault{Err: errInjected})
	it, err := f.NewIter(&IterOptions{ScanLength: 10})
	f.must(err)
	for i := 0; it.Next(); i++ {
		if value, err := it.Value(); i == 4 {
			f.mustFail(err, errInjected)
		} else if err != nil || string(value) != f.want[numberedKey(i)] {
			t.Errorf("value %d is %q, %v", i, value, err)
		}
	}
	f.mustFail(it.Close(), errInjected)
}

func TestFiltersHideNoKey(t *testing.T) {
	// The filter is built, added to, left behind by a writer that has it off, and used again.
	g := testgen.New(5, 4000, 64)
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 16 << 10})
	for _, off := range []bool{false, false, true, false} {
		f.given.DisableRangeFilter = off
		f.restart()
		for _, after := range []func(){f.compact, f.fold, f.toIndex, func() {}} {
			for range 60 {
				f.set(string(g.Key()), 1, oneOf(g, Hot, Cold))
			}
			after()
			sorted := slices.Sorted(maps.Keys(f.want))
			for range scaled(500, 4) {
				lower, upper := g.Range()
				opts := IterOptions{LowerBound: lower, UpperBound: upper, KeysOnly: true}
				if g.IntN(3) == 0 {
					opts = IterOptions{Prefix: g.Bound(), KeysOnly: true}
				}
				want := slices.DeleteFunc(slices.Clone(sorted), func(key string) bool {
					return !bytes.HasPrefix([]byte(key), opts.Prefix) || !(index.Range{Start: opts.LowerBound, End: opts.UpperBound}).Contains([]byte(key))
				})
				it, err := f.NewIter(&opts)
				f.must(err)
				var got []string
				for key := range it.All() {
					got = append(got, string(key))
				}
				if it.Last() != (len(want) > 0) || !slices.Equal(got, want) {
					t.Fatalf("filter off: %v; %+v gives %q, want %q", off, opts, got, want)
				}
				f.must(errors.Join(it.Close(), f.want.agrees(f.DB, g.Key())))
			}
		}
		if !off && f.Stats().FilterSkips == 0 {
			t.Error("the filter ruled nothing out")
		}
		f.verify()
	}
}

func TestValuesOfExtremeSizes(t *testing.T) {
	f := startFixture(t, simkv.Config{Profile: "pm983", Untimed: true, Volatile: true}, Options{})
	for _, size := range []int{0, 1, 3, 1023, 1025, 2 << 20, 2<<20 + 1} {
		for _, placement := range []Placement{Auto, Hot, Cold} {
			f.set(fmt.Sprint(size, placement), size, placement)
		}
	}
	crash := func() {
		f.must(f.Sync())
		f.stopDead(false)
		f.start()
	}
	for _, next := range []func(){func() {}, crash, f.compact, f.restart} {
		next()
		f.verify()
		values, err := f.GetMany([][]byte{[]byte("0 0"), []byte("0 1"), []byte("absent")})
		if f.must(err); values[0] == nil || values[1] == nil || values[2] != nil {
			t.Errorf("two empty values and an absent one are %#v", values)
		}
	}
}

func TestBatchLargerThanTheMemtableIsWholeOrAbsent(t *testing.T) {
	f := startTapped(t)
	f.given.MemtableSize = 1 << 10
	f.restart()
	f.setAll(10, 10, Hot)
	f.must(f.Sync())
	before := maps.Clone(f.want)
	var b Batch
	for i := range 60 {
		key, value := numberedKey(i), freshValue([]int{10, 100, 300, 10, 10, 2500}[i%6])
		b.Put([]byte(key), value)
		f.want[key], f.known[key] = string(value), true
	}
	f.cutEverywhere(func() error { return errors.Join(f.Apply(&b), f.Close()) }, before, f.want)
	f.start()
	f.verify()
}

func TestOpeningDoesNotSlowWithSize(t *testing.T) {
	const memtable, size = 16 << 10, 200
	n := scaled(4000, 4)
	for _, keys := range []int{n, 10 * n} {
		f := startManual(t, simkv.Config{}, Options{MemtableSize: memtable})
		f.setAll(keys, size, Cold)
		for _, end := range []string{"kill", "close"} {
			if f.must(f.Sync()); end == "kill" {
				f.stopDead(true)
			} else {
				f.must(f.Close())
			}
			packsRead := int64(0)
			f.on(ofKind(simkv.OpRetrieve, record.Log, record.Cold, record.Home), func() simkv.Fault {
				packsRead++
				return simkv.Fault{}
			})
			did := f.cost(f.start)
			limit := (commit.MaxImmutable+1)*f.sizes.Load().MemtableLog/3000 + 64
			if end == "close" {
				limit = 0
			}
			// Views and filters are read, at a few bytes a key; data blocks, at over 20, are not.
			if did.Lists > 0 || packsRead > limit || int64(did.BytesRead) > packsRead*4500+int64(12*keys) {
				t.Errorf("%d keys, after a %s: %d packs read, in %+v", keys, end, packsRead, did)
			}
			f.drive.SetHook(nil)
		}
		f.verify()
	}
}

func TestTinySyncedWritesWasteNoDrive(t *testing.T) {
	n := scaled(100_000, 10)
	f := startFixture(t, simkv.Config{Limits: &device.Limits{MinCharge: 1024}}, Options{SyncWrites: true})
	f.setAll(n, 8, Auto)
	f.compact()
	if used := f.Space().Used; used > int64(64*n) {
		t.Errorf("%d values of 8 bytes take %d bytes", n, used)
	}
	f.verify()
}

func TestMisleadingDeviceRevivesNothing(t *testing.T) {
	g := testgen.New(3, 200, 512)
	f := startManual(t, simkv.Config{Misleading: true, Volatile: true, Capacity: 16 << 20},
		Options{MemtableSize: 8 << 10, DisableRangeFilter: true})
	// More crashes in the middle of a listing than a drive has iterator handles.
	for range 20 {
		for range 40 {
			f.set(string(g.Key()), 50, oneOf(g, Hot, Cold))
			f.unset(string(g.Key()))
		}
		f.compact()
		f.stopDead(false)
		f.start()
		finish := f.pauseIn(ofKind(simkv.OpRetrieve, record.Home), f.sweep)
		next := f.drive.CutPower(nil)
		f.mustFail(finish(), simkv.ErrPowerCut)
		f.discard()
		f.drive = next
		f.start()
		f.verify()
	}
	f.must(f.sweep())
	f.verify()
}
