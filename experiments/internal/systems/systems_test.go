package systems

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// opened is an engine that the test closes.
type opened struct {
	Engine
	t      *testing.T
	system System
	site   *Site
}

func open(t *testing.T, name string, model bool) *opened {
	return openWith(t, name, model, Config{Cache: 1 << 20, Memtable: 1 << 20})
}

func openWith(t *testing.T, name string, model bool, cfg Config) *opened {
	system, err := Find(name)
	if err != nil {
		t.Skip(err)
	}
	o := &opened{t: t, system: system, site: &Site{Dir: t.TempDir(), Model: model, Slowdown: 0.01}}
	o.reopen(cfg)
	t.Cleanup(func() { must(t, errors.Join(o.Close(), o.site.Close())) })
	return o
}

func (o *opened) reopen(cfg Config) {
	if o.Engine != nil {
		must(o.t, o.Close())
	}
	var err error
	o.Engine, err = o.system.Open(o.site, cfg)
	must(o.t, err)
}

func keyOf(i int) []byte { return fmt.Appendf(nil, "key%05d", i) }

type row struct{ value, tag []byte }

var baselines = []string{RocksKV, ReleasedRocksKV, WiscKey, ReleasedWiscKey}

func TestOrderedSystemsAgreeWithAMap(t *testing.T) {
	for _, system := range All {
		for _, model := range []bool{false, true} {
			if system.Name == Device || system.Name == ListSort || model && !slices.Contains(baselines, system.Name) {
				continue
			}
			t.Run(fmt.Sprint(system.Name, "/model=", model), func(t *testing.T) {
				o, rows, random := open(t, system.Name, model), map[string]row{}, rand.New(rand.NewPCG(1, 2))
				for round := range 3 {
					change(t, Store(o.Engine), rows, random)
					compare(t, Store(o.Engine), rows, random)
					if round == 1 {
						must(t, o.Compact())
					}
					o.reopen(Config{Cache: 1 << 20, Memtable: 1 << 20})
					compare(t, Store(o.Engine), rows, random)
				}
			})
		}
	}
}

const keySpace = 600

func change(t *testing.T, store kv.Store, rows map[string]row, random *rand.Rand) {
	batch := store.NewBatch()
	for n := range 700 {
		i := random.IntN(keySpace)
		switch key := keyOf(i); {
		case n%100 == 99:
			batch.DeleteRange(key, keyOf(i+5))
			for j := range 5 {
				delete(rows, string(keyOf(i+j)))
			}
		case n%7 == 0:
			batch.Delete(key)
			delete(rows, string(key))
		default:
			r := row{bytes.Repeat([]byte{byte(n)}, random.IntN(5000)), bytes.Repeat([]byte{byte(i)}, n%9)}
			batch.Put(key, r.value, kv.PutOptions{Tag: r.tag})
			rows[string(key)] = r
		}
		if n%5 == 4 {
			must(t, store.Apply(batch))
			batch.Reset()
		}
	}
}

func compare(t *testing.T, store kv.Store, rows map[string]row, random *rand.Rand) {
	keys := slices.Sorted(maps.Keys(rows))
	for n := range 30 {
		i := random.IntN(keySpace)
		lower, upper := keyOf(i), keyOf(i+random.IntN(60)+1)
		value, err := store.AppendValue(append(make([]byte, 0, 8000), '>'), lower)
		if r, ok := rows[string(lower)]; ok && (err != nil || !bytes.Equal(value[1:], r.value)) || !ok && !errors.Is(err, ErrNotFound) {
			t.Fatalf("Get(%s) is wrong: %v", lower, err)
		}
		first, _ := slices.BinarySearch(keys, string(lower))
		end, _ := slices.BinarySearch(keys, string(upper))
		keysOnly := n%2 == 0
		it, err := store.NewIter(kv.IterOptions{LowerBound: lower, UpperBound: upper, KeysOnly: keysOnly, ScanLength: n})
		must(t, err)
		var seen []string
		for ok := it.First(); ok; ok = it.Next() {
			seen = append(seen, string(it.Key()))
			r := rows[string(it.Key())]
			if value = r.value; !keysOnly {
				value, err = it.Value()
			}
			if err != nil || !bytes.Equal(value, r.value) || !bytes.Equal(it.Tag(), r.tag) {
				t.Fatalf("the scan has a wrong value or tag for %s: %v", it.Key(), err)
			}
		}
		if !slices.Equal(seen, keys[first:end]) || it.Last() != (first < end) || first < end && string(it.Key()) != keys[end-1] {
			t.Fatalf("[%s, %s) has %v, want %v, or Last is wrong", lower, upper, seen, keys[first:end])
		}
		must(t, it.Close())
	}
}

func load(t *testing.T, e Engine, records, size int) {
	for i := range records {
		must(t, e.Put(keyOf(i*7919%records), make([]byte, size)))
	}
}

// The baselines must not pay for more commands than their designs need.
func TestBaselinesReadARecordForEachBlock(t *testing.T) {
	const records = 1000
	for name, most := range map[string]float64{RocksKV: 1.05, WiscKey: 2.05} {
		t.Run(name, func(t *testing.T) {
			o := open(t, name, true)
			load(t, o, records, 4000)
			must(t, o.Compact())
			o.reopen(Config{Memtable: 1 << 20, Reading: true})
			before, _ := o.site.Counters()
			for i := range records {
				must(t, o.Get(keyOf(i*7919%records), nil, func([]byte) {}))
			}
			after, _ := o.site.Counters()
			used := after.Since(before)
			if reads := float64(used.Reads) / records; reads < 0.8 || reads > most || used.BytesRead > used.Reads*8200 {
				t.Errorf("%.2f reads a Get, of %d bytes each; want at most %v, of one block", reads, used.BytesRead/used.Reads, most)
			}
		})
	}
}

func TestWiscKeyCollectsGarbage(t *testing.T) {
	const records, size = 1000, 4000
	o := open(t, WiscKey, true)
	load(t, o, records, size)
	load(t, o, records, size)
	must(t, o.Engine.(Collector).Collect())
	if stored, err := o.site.Stored(); err != nil || stored < records*size || stored > records*size*11/10 {
		t.Errorf("%d bytes stored for %d live (%v)", stored, records*size, err)
	}
}

// used returns the device's commands during work.
func (o *opened) used(work func()) device.Counters {
	before, _ := o.site.Counters()
	work()
	after, _ := o.site.Counters()
	return after.Since(before)
}

func TestReleasedBaselinesHaveTheirWeaknesses(t *testing.T) {
	const records, size = 1000, 1000
	wisc := open(t, ReleasedWiscKey, true)
	load(t, wisc, records, size)
	must(t, wisc.Sync())
	used := wisc.used(func() { must(t, wisc.Engine.(Collector).Collect()) })
	if used.Reads < records || used.BytesWritten < records*size {
		t.Errorf("with no garbage, WiscKey's collection made %+v; want each value read and written", used)
	}

	rocks := open(t, ReleasedRocksKV, true)
	load(t, rocks, records, size)
	must(t, rocks.Compact())
	rocks.reopen(Config{Memtable: 1 << 20, Reading: true})
	used = rocks.used(func() {
		for i := range records {
			if err := rocks.Get(append(keyOf(i*7919%records), '+'), nil, nil); !errors.Is(err, ErrNotFound) {
				t.Fatal(err)
			}
		}
	})
	if used.Reads < records/2 || used.BytesRead < used.Reads*50_000 {
		t.Errorf("RocksKV's Gets of absent keys made %+v; want a large block for most", used)
	}
}

func TestStrictCachesHoldAllThatReadsUse(t *testing.T) {
	const records = 90_000
	for _, name := range []string{Ours, RocksKV} {
		t.Run(name, func(t *testing.T) {
			cfg := Config{Cache: MinStrictCache, Memtable: 256 << 10, Strict: true}
			o := openWith(t, name, true, cfg)
			for i := range records {
				must(t, o.Put(keyOf(i), []byte(strconv.Itoa(i*7919))))
			}
			cfg.Reading = true
			o.reopen(cfg)
			for i := range records / 20 {
				must(t, o.Get(keyOf(i*7919%records), nil, func([]byte) {}))
			}
			if held := o.Engine.(Cacher).Cached(); held < cfg.Cache/2 || held > cfg.Cache*5/4 {
				t.Errorf("it holds %d bytes for reads, want about %d", held, cfg.Cache)
			}
		})
	}
}

func TestListSortGoesPastItsHint(t *testing.T) {
	o := open(t, ListSort, false)
	load(t, o, 50, 10)
	it, err := o.NewIter(kv.IterOptions{ScanLength: 7})
	must(t, err)
	next := 10
	for ok := it.Seek(keyOf(next)); ok && bytes.Equal(it.Key(), keyOf(next)); ok = it.Next() {
		next++
	}
	if must(t, it.Close()); next != 50 {
		t.Errorf("the scan went wrong at key %d", next)
	}
}

// Pebble charges memtables to its cache, which must not leave it less than the others get.
func TestPebbleGetsItsWholeCache(t *testing.T) {
	const records, cache = 2000, 512 << 10
	o := open(t, RocksKV, true)
	load(t, o, records, 1000)
	must(t, o.Compact())
	o.reopen(Config{Cache: cache, Memtable: 2 << 20, Reading: true})
	for i := range records {
		must(t, o.Get(keyOf(i*7919%records), nil, func([]byte) {}))
	}
	if held := o.Engine.(pebbleEngine).db.Metrics().BlockCache.Size; held < cache*9/10 || held > cache*5/4 {
		t.Errorf("the cache holds %d bytes, want about %d", held, cache)
	}
}
