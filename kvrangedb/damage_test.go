package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// startSmallStore has every kind of record: homes fresh and stale, packs plain, trimmed, cold and continued, and
// an index of several partitions and layers.
func startSmallStore(t *testing.T, shared bool) *fixture {
	t.Helper()
	f := startManual(t, simkv.Config{Limits: &device.Limits{OptimalValue: 256, MaxValue: 512}},
		Options{MemtableSize: 1 << 10, IndexCacheSize: -1, Shared: shared})
	write := func(every int) {
		for i := 0; i < 90; i += every {
			f.set(numberedKey(i*7%90), []int{20, 30, 20, 200, 20, 700, 20}[i%7], Auto)
		}
	}
	write(1)
	f.compact()
	write(4)
	f.fold()
	f.must(f.collect(scheduler.Compacted))
	write(9)
	f.unset(numberedKey(21))
	f.toIndex()
	return f
}

// eachDamage calls visit with records in which one is spoilt, for each record and each way to spoil it.
func eachDamage(records image, visit func(id record.ID, how string, damaged image)) {
	ids := slices.SortedFunc(maps.Keys(records), record.ID.Compare)
	random := rand.New(rand.NewPCG(1, 2))
	for i, id := range ids {
		value, next := records[id], ids[(i+1)%len(ids)]
		flipped := slices.Clone(value)
		flipped[random.IntN(len(value))] ^= 1 << random.IntN(8)
		for n, damage := range []struct {
			how     string
			changes image
		}{
			{"flipped", image{id: flipped}},
			{"truncated", image{id: value[:random.IntN(len(value))]}},
			{"swapped", image{id: records[next], next: value}},
			{"dropped", image{id: nil}},
		} {
			if testing.Short() && n != i%4 && (damage.how != "dropped" || i%4 != 2) { // a swap does not count as trying a record
				continue
			}
			damaged := maps.Clone(records)
			maps.Copy(damaged, damage.changes)
			maps.DeleteFunc(damaged, func(_ record.ID, value []byte) bool { return value == nil })
			visit(id, damage.how, damaged)
		}
	}
}

func (r *Report) names(key string) bool {
	return slices.ContainsFunc(r.Damage, func(d Damage) bool {
		return string(d.Key) == key || d.Range != nil && index.Range(*d.Range).Contains([]byte(key))
	})
}

// survey returns an error unless every read is right or ErrCorrupt, Check names the keys that cannot be read, and
// Salvage copies all that it does not name. It also returns how many cannot be read.
func (f *fixture) survey() (unreadable int, err error) {
	checked, err := f.Check(context.Background(), nil)
	if err != nil {
		return 0, fmt.Errorf("check: %w", err)
	}
	for key := range f.known {
		if err := f.want.agrees(f.DB, []byte(key)); storeerr.IsDamage(err) && checked.names(key) {
			unreadable++
		} else if err != nil {
			return 0, fmt.Errorf("key %q, where the checker finds %v: %w", key, checked.Damage, err)
		} else if slices.ContainsFunc(checked.Damage, func(d Damage) bool { return string(d.Key) == key }) {
			return 0, fmt.Errorf("the checker names %q, which is sound", key)
		}
	}
	if err := f.holds(f.DB, f.want); err != nil && (!storeerr.IsDamage(err) || len(checked.Damage) == 0) {
		return 0, err
	}

	to := f.twin(nil)
	defer to.discard()
	salvaged, err := f.Salvage(context.Background(), to.location(), nil)
	if err != nil {
		return 0, fmt.Errorf("salvage: %w", err)
	}
	to.given.Salvage = false
	to.start()
	maps.DeleteFunc(to.want, func(key, _ string) bool {
		return salvaged.names(key) && errors.Is(failure(to.Get([]byte(key))), ErrNotFound)
	})
	for key := range f.known {
		if value, err := to.Get([]byte(key)); err == nil && salvaged.doubts(key) {
			to.want[key] = string(value)
		}
	}
	if len(to.want) < len(f.want)/3 {
		return 0, fmt.Errorf("salvage copies only %d keys of %d", len(to.want), len(f.want))
	}
	return unreadable, errors.Join(to.holds(to.DB, to.want), to.sound())
}

func TestEachRecordSwappedWithTheNext(t *testing.T) {
	t.Parallel()
	f := startSmallStore(t, false)
	f.must(f.Close())
	eachDamage(f.image(), func(id record.ID, how string, damaged image) {
		if how != "swapped" {
			return
		}
		g := f.twin(damaged)
		defer g.discard()
		err := g.tryStart()
		if err == nil {
			_, err = g.survey()
		}
		if err == nil {
			err = g.carryOn()
		}
		if err != nil {
			t.Errorf("%v: %v", id, err)
		}
	})
}

// carryOn writes to a damaged store and maintains it, which must not turn the damage into a wrong result.
func (f *fixture) carryOn() error {
	for i := 0; i < 90; i += 3 {
		if err := f.trySet(numberedKey(i), 20+i%2*180, Auto); err != nil {
			return err
		}
	}
	if err := f.compactNow(); err != nil {
		return err
	}
	if err := errors.Join(f.Close(), f.tryStart()); err != nil {
		return fmt.Errorf("reopening: %w", err)
	}
	for key := range f.known {
		if err := f.want.agrees(f.DB, []byte(key)); err != nil && !storeerr.IsDamage(err) {
			return fmt.Errorf("after more writes: %w", err)
		}
	}
	return nil
}

func TestDamageToEachRecordOfALogThatIsReplayed(t *testing.T) {
	f := startSmallStore(t, false)
	f.given.MemtableSize = 16 << 10
	f.restart()
	before, prefixes := f.image(), []contents{maps.Clone(f.want)}
	for i := range 24 {
		if f.set(numberedKey(80+i), []int{20, 200, 700}[i%3], Auto); i%4 == 3 {
			f.must(f.Sync())
		}
		prefixes = append(prefixes, maps.Clone(f.want))
	}
	// Only a later record shows that the one before it was durable.
	f.unset("absent")
	f.must(f.Sync())
	written := f.image()
	maps.DeleteFunc(written, func(id record.ID, _ []byte) bool { return before[id] != nil })

	eachDamage(written, func(id record.ID, how string, damaged image) {
		maps.Copy(damaged, before)
		g := f.twin(damaged)
		defer g.discard()
		err := g.tryStart()
		if err == nil {
			_, err = g.survey()
		} else if g.given.Salvage = true; storeerr.IsDamage(err) {
			if err = g.tryStart(); err == nil && g.sound() == nil {
				err = errors.New("the checker does not tell of the lost commits")
			} else if err == nil {
				// A swap can also spoil a home.
				if err = g.holds(g.DB, prefixes...); how == "swapped" && storeerr.IsDamage(err) {
					err = nil
				}
			}
		}
		if err != nil {
			t.Errorf("%v %s: %v", id, how, err)
		}
	})
}

func TestDamagedPartitionDoesNotStopWriteBackInOthers(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 4 << 10, IndexCacheSize: -1})
	f.setAll(1000, 10, Hot)
	f.compact()
	for i := 0; i < 1000; i += 100 {
		f.set(numberedKey(i), 10, Cold)
	}
	f.fold()
	f.must(f.compactIndex(scheduler.Compacted))
	var block record.ID
	f.on(func(op simkv.Op, id record.ID) bool {
		block = id
		return false
	}, nil)
	var e index.Entry
	f.must(failure(f.states.Current().Index.Get([]byte(numberedKey(60)), &e, nil)))
	f.drive.SetHook(nil)
	f.must(f.drive.Damage(block.Key(), func([]byte) []byte { return nil }))

	var err error
	for range 20 {
		err = f.writeBackStep(scheduler.Rest)
	}
	if stale := f.Stats().Index.StaleEntries; err != nil || stale > 2 {
		t.Errorf("%d entries are still stale, and write-back gives %v", stale, err)
	}
}
