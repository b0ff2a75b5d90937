package flex

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// agedSpace returns a store whose space has records of every kind, and the contents of that space.
func agedSpace(tb testing.TB) (*kvtest.Store, []byte) {
	store, rng := kvtest.New(), newRand(5)
	f, model := newFixture(tb, store, tinyTuning, 0), randomBytes(rng, 2*RecordSize)
	f.write(model, 0)
	for i := 0; i < 30 || f.index.logRecords < 3; i++ {
		off, p := rng.IntN(len(model)-5000), randomBytes(rng, 5000)
		if i%6 == 0 {
			clear(p)
			f.do(func(tx *Tx) error { return tx.PunchHole(int64(off), int64(len(p))) })
		} else {
			f.write(p, int64(off))
		}
		copy(model[off:], p)
	}
	return store, model
}

func setRecord(f *fixture, key, value []byte) {
	f.batch.Reset()
	if value == nil {
		f.batch.Delete(key)
	} else {
		f.batch.Put(key, value, kv.PutOptions{})
	}
	f.must(f.store.Apply(f.batch))
}

func TestDamageToEachRecord(t *testing.T) {
	ctx := context.Background()
	sound, model := agedSpace(t)
	size := int64(len(model))
	kinds := make(map[kind]bool)
	keys := sound.Keys()
	for i, key := range keys {
		k := kind(key[len(testPrefix)])
		kinds[k] = true
		for _, fault := range []string{"checksum", "missing", "garbled"} {
			lastLog := k == kindLog && kind(keys[i+1][len(testPrefix)]) != kindLog
			if (fault == "missing" && lastLog) || (testing.Short() && i%3 != 0) {
				continue // nothing shows that the log went on
			}
			store := sound.Fork()
			f := newFixture(t, store, tinyTuning, size)
			switch fault {
			case "checksum":
				store.Damage([]byte(key))
			case "missing":
				setRecord(f, []byte(key), nil)
			default:
				setRecord(f, []byte(key), []byte{0x80})
			}
			report, err := f.Check(ctx)
			if f.must(err); len(report.Problems) == 0 || (len(report.Damaged) == 0) != (k == kindUsage) {
				t.Fatalf("%q %s: %+v", key, fault, report)
			}
			want := bytes.Clone(model)
			if k != kindLog || fault != "missing" {
				expectDamageOnlyIn(f, report.Damaged, want)
			}
			if (k == kindData && report.Damaged[0].Len > RecordSize) || (k == kindNode && report.Damaged[0].Len == size) {
				t.Errorf("%q %s: damage spread to %v", key, fault, report.Damaged)
			}

			repaired, err := f.Repair(ctx)
			f.must(err)
			if after := f.expectSound(); after != repaired.Summary || after.Size != size {
				t.Fatalf("%q %s: repair gave %+v, and then check %+v", key, fault, repaired.Summary, after)
			}
			f.reopen(size)
			if k == kindLog { // an older state, with holes
				_, err = f.ReadAt(want, 0)
				f.must(err)
			}
			f.expect(want)
			f.expectHoles(want)
		}
	}
	if len(kinds) != int(kindEnd) {
		t.Errorf("the space has only the kinds %v", kinds)
	}
}

// expectDamageOnlyIn reads in and between the damaged ranges, and zeroes them in model.
func expectDamageOnlyIn(f *fixture, damaged []Range, model []byte) {
	f.Helper()
	got, off := make([]byte, len(model)), int64(0)
	for _, r := range append(slices.Clone(damaged), Range{Off: int64(len(model))}) {
		if _, err := f.ReadAt(got[off:r.Off], off); err != nil || !bytes.Equal(got[off:r.Off], model[off:r.Off]) {
			f.Fatalf("the sound bytes from %d to %d: %v", off, r.Off, err)
		}
		if off = r.Off + r.Len; r.Len == 0 {
			break
		}
		for _, at := range []int64{r.Off, off - 1} {
			if _, err := f.ReadAt(got[:1], at); !errors.Is(err, device.ErrCorrupt) {
				f.Fatalf("the damaged byte at %d: %v", at, err)
			}
		}
		clear(model[r.Off:off])
	}
}

func TestDamagedRangesCanBeOverwrittenAndRemoved(t *testing.T) {
	sound, model := agedSpace(t)
	for _, key := range sound.Keys() {
		store := sound.Fork()
		store.Damage([]byte(key))
		f := newFixture(t, store, tinyTuning, int64(len(model)))
		if kind(key[len(testPrefix)]) > kindLog {
			for off := 0; off < len(model); off += 20_000 {
				f.write(model[off:min(off+20_000, len(model))], int64(off))
			}
			f.expect(model)
		}
		if f.truncate(0); len(store.Keys()) > 0 {
			t.Fatalf("%q: left %q", key, store.Keys())
		}
	}
}

func TestRepairDropsLeakedRecords(t *testing.T) {
	for _, size := range []int{0, 10, 2 * SmallSize} {
		store := kvtest.New()
		f, data := newFixture(t, store, defaultTuning, 0), randomBytes(newRand(1), size)
		f.write(data, 0)
		before := store.Keys()
		for _, key := range [][]byte{f.appendKey(nil, name{kindData, 99}), f.appendKey(nil, name{kindNode, 99}),
			f.appendKey(nil, name{kindUsage, 99}), f.appendBound(nil, kindData)} {
			setRecord(f, key, []byte("leak"))
		}
		report, err := f.Repair(context.Background())
		if err != nil || report.Leaked != 4 || len(report.Damaged) > 0 || !slices.Equal(store.Keys(), before) {
			t.Errorf("size %d: %+v, %v; left %q", size, report, err, store.Keys())
		}
		f.expect(data)
	}
}

func TestInterruptedRepairRunsAgain(t *testing.T) {
	ctx := context.Background()
	store, model := agedSpace(t)
	for i, key := range store.Keys() {
		if i%7 == 2 {
			store.Damage([]byte(key))
		}
	}
	var crashed []*kvtest.Store
	store.OnApply(func() error { crashed = append(crashed, store.Fork()); return nil })
	f := newFixture(t, store, tinyTuning, int64(len(model)))
	_, err := f.Repair(ctx)
	f.must(err)
	_, err = f.ReadAt(model, 0)
	if f.must(err); len(crashed) < 2 {
		t.Fatalf("the repair took %d batches", len(crashed))
	}
	for _, store := range crashed {
		f := newFixture(t, store, tinyTuning, int64(len(model)))
		_, err := f.Repair(ctx)
		f.must(err)
		f.expectSound()
		f.expect(model)
	}
}

func TestWrongSizeIsDamage(t *testing.T) {
	for _, size := range []int{10, 2 * SmallSize} {
		for _, claimed := range []int64{5, 3 * SmallSize} {
			f, data := newFixture(t, kvtest.New(), defaultTuning, 0), randomBytes(newRand(1), size)
			f.write(data, 0)
			f.reopen(claimed)
			if _, err := f.ReadAt(make([]byte, 1), 0); !errors.Is(err, device.ErrCorrupt) {
				t.Errorf("%d bytes opened as %d: %v", size, claimed, err)
			}
			if report, err := f.Repair(context.Background()); err != nil || report.Summary.Size != int64(size) {
				t.Errorf("%+v, %v", report, err)
			}
			f.expect(data)
		}
	}
}
