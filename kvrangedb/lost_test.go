package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// How the store lives with an index block that it cannot read.

// damageBlockOf removes the index block that has key. Beyond repair, it also removes the parity of its run.
func (f *fixture) damageBlockOf(key string, beyondRepair bool) {
	f.t.Helper()
	lookUp := func() (reads []record.ID) {
		f.on(func(op simkv.Op, id record.ID) bool {
			if op == simkv.OpRetrieve {
				reads = append(reads, id)
			}
			return false
		}, nil)
		defer f.drive.SetHook(nil)
		f.must(failure(f.catalog.Index().Get([]byte(key), new(index.Entry), nil)))
		return reads
	}
	reads := lookUp()
	block := reads[len(reads)-1]
	f.must(f.drive.Delete(block.Key()))
	if beyondRepair {
		reads = slices.Compact(lookUp())
		parity := reads[slices.Index(reads, block)+1]
		f.must(errors.Join(f.drive.Delete(block.Key()), f.drive.Delete(parity.Key())))
		f.mustFail(failure(f.catalog.Index().Get([]byte(key), new(index.Entry), nil)), ErrCorrupt)
	}
}

// lostKeys returns the known keys that give ErrCorrupt. Check must name them, and all others must be right.
func (f *fixture) lostKeys() (lost []string) {
	f.t.Helper()
	report, err := f.Check(context.Background(), nil)
	f.must(err)
	for _, d := range report.Damage {
		if d.Range == nil {
			f.t.Fatalf("the checker finds %v", d)
		}
	}
	for key := range f.known {
		if err := f.want.agrees(f.DB, []byte(key)); errors.Is(err, ErrCorrupt) && report.names(key) {
			lost = append(lost, key)
		} else {
			f.must(err)
		}
	}
	slices.Sort(lost)
	return lost
}

func eachBlockDamage(t *testing.T, test func(t *testing.T, placement Placement, beyondRepair bool)) {
	for _, placement := range []Placement{Cold, Hot} {
		for _, beyondRepair := range []bool{false, true} {
			t.Run(fmt.Sprintf("placement %d, beyond repair %v", placement, beyondRepair), func(t *testing.T) {
				test(t, placement, beyondRepair)
			})
		}
	}
}

func startDamaged(t *testing.T, placement Placement, beyondRepair bool) *fixture {
	f := startWide(t, 1000, placement)
	f.damageBlockOf(numberedKey(500), beyondRepair)
	return f
}

func TestRemovingDamageDoesNotStopTheStore(t *testing.T) {
	eachBlockDamage(t, func(t *testing.T, placement Placement, beyondRepair bool) {
		f := startDamaged(t, placement, beyondRepair)
		f.unsetRange(numberedKey(350), numberedKey(650))
		for i := range 1000 { // several memtables, with no worker to flush them
			f.set(numberedKey(2000+i), 10, placement)
		}
		f.idle(f.newWorker(), ticksInTwoSeconds)
		f.verify()
		f.compact()
		f.restart()
		f.verify()
	})
}

func TestDamageDoesNotStopCollection(t *testing.T) {
	eachBlockDamage(t, func(t *testing.T, placement Placement, beyondRepair bool) {
		f := startDamaged(t, placement, beyondRepair)
		used, w := f.Space().Used, f.newWorker()
		for range 12 {
			for i := range 1000 {
				if i != 500 {
					f.set(numberedKey(i), 100, placement)
				}
			}
			f.idle(w, 1)
		}
		f.idle(w, ticksInTwoSeconds)
		if now := f.Space().Used; now > 2*used {
			t.Errorf("overwrites grew the store from %d bytes to %d", used, now)
		}
		f.compact()
		f.restart()
		if lost := f.lostKeys(); beyondRepair != slices.Equal(lost, []string{numberedKey(500)}) || len(lost) > 1 {
			t.Errorf("the lost keys are %v", lost)
		}
	})
}

func TestLostKeysComeBackAsTheyAreWrittenOrDeleted(t *testing.T) {
	for _, placement := range []Placement{Cold, Hot} {
		f := startWide(t, 1000, placement)
		var e index.Entry
		f.must(failure(f.catalog.Index().Get([]byte(numberedKey(500)), &e, nil)))
		f.damageBlockOf(numberedKey(500), true)
		f.set(numberedKey(500)+"+", 10, placement) // so that there is something to compact
		f.compact()
		lost := f.lostKeys()
		if !slices.Contains(lost, numberedKey(500)) || len(lost) > 200 || f.Stats().Index.LostRanges == 0 || f.overcounts() {
			t.Fatalf("the lost keys are %v, and the index is %+v", lost, f.Stats().Index)
		}
		if pack := values.Locate(&e).ID; placement == Cold && !slices.Contains(f.records(pack.Kind), pack) {
			t.Error("the value of a lost key is not kept for a salvage")
		}

		f.set(lost[0], 10, Cold)
		f.set(lost[1], 10, Hot)
		f.unset(lost[2])
		f.unsetRange(lost[3], lost[5])
		f.compact()
		f.restart()
		if left := f.lostKeys(); !slices.Equal(left, lost[5:]) {
			t.Errorf("of %v, these are left: %v", lost, left)
		}
		f.must(failure(f.survey()))
		if placement == Hot {
			f.mustHaveHome(lost[0], false)
			f.mustHaveHome(lost[2], false)
		}

		report, err := f.Check(context.Background(), nil)
		f.must(err)
		for _, d := range report.Damage {
			f.unsetRange(string(d.Range.Start), string(d.Range.End))
		}
		f.compact()
		f.verify()
		leaked, err := leaks(f.DB)
		f.must(err)
		// Nothing leads to the homes of keys that were lost and then deleted by range.
		if leaked = slices.DeleteFunc(leaked, func(id record.ID) bool { return id.Kind == record.Home }); len(leaked) > 0 {
			t.Errorf("leaked %v", leaked)
		}
	}
}

// No range delete reaches past a store's keys, so nothing could remove a lost range there.
func TestLostRangeStaysWithinTheKeysOfASplitStore(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{Shared: true, MemtableSize: 8 << 10, IndexCacheSize: -1, ValueCacheSize: -1})
	f.setAll(500, 100, Cold)
	f.must(f.Split(context.Background(), []byte(numberedKey(500)), "right"))
	f.compact()
	f.damageBlockOf(numberedKey(499), true)
	f.set(numberedKey(498), 10, Cold) // so that there is something to compact
	f.compact()
	if f.Stats().Index.LostRanges == 0 {
		t.Fatal("nothing was lost")
	}
	f.unsetRange(numberedKey(300), "z")
	f.compact()
	f.verify()
}
