package lsmindex

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/index"
)

// forEachDamagedRecord calls check with an open copy of one index for each of its records, which is damaged or gone.
// Unless repairable, the layers have also lost their parity and second copies.
func forEachDamagedRecord(t *testing.T, repairable bool, check func(f *fixture)) {
	sequential(t)
	f := newFixture(t, 4, simkv.Config{Volatile: true})
	f.commit(40, 10)
	if !repairable {
		f.removeProtection()
	}
	f.must(f.index.Close())
	sound, contents := f.dev, f.model
	for _, key := range sound.Keys() {
		for _, remove := range []bool{false, true} {
			f.dev, f.model = sound.CutPower(nil), maps.Clone(contents) // a copy
			f.must(f.dev.Damage(key, func(value []byte) []byte {
				if remove {
					return nil
				}
				value[f.IntN(len(value))] ^= 1 << f.IntN(8)
				return value
			}))
			f.open()
			check(f)
		}
	}
}

// removeProtection deletes all that the layers keep apart.
func (f *fixture) removeProtection() {
	for _, records := range f.index.writer.objects.Extents(slices.Collect(f.index.current.tree.Objects())...) {
		for i := uint64(0); records.First.Kind.IsCopy() && i < uint64(records.Count); i++ {
			f.must(f.dev.Delete(records.First.Plus(i).Key()))
		}
	}
}

// unreadableKeys requires that every other key has its payload.
func (f *fixture) unreadableKeys() (keys []string) {
	for key, want := range f.model {
		got, err := f.index.Get([]byte(key))
		if errors.Is(err, device.ErrCorrupt) {
			keys = append(keys, key)
		} else if err != nil || string(got) != want {
			f.Fatalf("%q is %q (%v), want %q", key, got, err, want)
		}
	}
	return keys
}

// repairAndVerify requires that only keys in the reported ranges go, takes them out of the model, and returns them.
func (f *fixture) repairAndVerify() (gone []string) {
	lost := f.repair()
	f.verifyNoLeak()
	f.reopen()
	for key := range f.model {
		reported := slices.ContainsFunc(lost, func(r Range) bool {
			return index.Range{Start: r.Lower, End: r.Upper}.Contains([]byte(key))
		})
		if _, err := f.index.Get([]byte(key)); reported && errors.Is(err, device.ErrNotFound) {
			delete(f.model, key)
			gone = append(gone, key)
		}
	}
	f.verify()
	return gone
}

func TestOneDamagedRecordCostsNothing(t *testing.T) {
	forEachDamagedRecord(t, true, func(f *fixture) {
		f.verify()
		f.commit(1, 10)
		f.must(f.index.Compact(t.Context()))
		f.verify()
	})
}

func TestNoDamagedRecordStopsAnOpenOrARepair(t *testing.T) {
	var harmless, blocks, partitions int
	forEachDamagedRecord(t, false, func(f *fixture) {
		found, err := f.contents()
		for key, payload := range found {
			if want, present := f.model[key]; !present || payload != want {
				t.Fatalf("the scan gives a wrong %q", key)
			}
		}
		switch {
		case err == nil:
			harmless++
			f.verify()
		case f.index.current.damage == nil:
			blocks++
			f.wantErr(err, device.ErrCorrupt)
		default:
			partitions++
			f.wantErr(err, device.ErrCorrupt)
			b, _ := f.randomBatch(0)
			f.untouched(func() { f.wantErr(f.index.Commit(b), device.ErrCorrupt) })
		}
		f.unreadableKeys()
		if gone := f.repairAndVerify(); len(gone) > 2*tinySizes.PartitionKeys || (err == nil && len(gone) > 0) {
			t.Fatalf("the scan gave %v, and the repair lost %d keys", err, len(gone))
		}
		f.commit(1, 10)
		f.verify()
	})
	t.Logf("%d faults were harmless, %d cost a block and %d a partition", harmless, blocks, partitions)
	if harmless == 0 || blocks == 0 || partitions == 0 {
		t.Error("a kind of damage was never met")
	}
}

func TestKeysOfADamagedBlockCanBeOverwrittenAndSurviveARepair(t *testing.T) {
	overwritten := 0
	forEachDamagedRecord(t, false, func(f *fixture) {
		if f.index.current.damage != nil {
			return
		}
		var b Batch
		keys := f.unreadableKeys()
		for _, key := range keys {
			b.Put([]byte(key), []byte("new"))
			f.model[key] = "new"
		}
		f.must(f.index.Commit(&b))
		if err := f.index.Compact(t.Context()); err != nil {
			f.wantErr(err, device.ErrCorrupt)
		}
		if f.index.current.tree.NeedsCompaction(index.Rewrite) {
			t.Fatal("damage stopped the compaction of other partitions")
		}
		if still := f.unreadableKeys(); len(still) > 0 {
			t.Fatalf("after an overwrite, %q cannot be read", still)
		}
		gone := f.repairAndVerify()
		if slices.ContainsFunc(keys, func(key string) bool { return slices.Contains(gone, key) }) {
			t.Fatalf("the repair lost %q, and %q were overwritten", gone, keys)
		}
		overwritten += len(keys)
	})
	if overwritten == 0 {
		t.Error("no key was damaged")
	}
}

// A read may fail its checksum once and work later, so only Repair may give up what it could not read.
func TestOpeningAfterACrashFreesNothingOfADamagedIndex(t *testing.T) {
	f := newFixture(t, 7, simkv.Config{Volatile: true})
	f.commit(40, 10)
	layer := slices.Collect(f.index.current.tree.Objects())[0].ID()
	f.dev = f.dev.CutPower(nil)
	flip := func(value []byte) []byte {
		value[0] ^= 1
		return value
	}
	flipBoth := func() error {
		return errors.Join(f.dev.Damage(layer.Key(), flip), f.dev.Damage(layer.Copy().Key(), flip))
	}
	f.must(flipBoth())
	f.open()
	f.wantErr(f.index.Compact(t.Context()), device.ErrCorrupt)
	f.must(errors.Join(f.index.Close(), flipBoth()))
	f.open()
	f.verify()
	f.verifyNoLeak()
}

func TestACancelledRepairChangesNothing(t *testing.T) {
	f := newFixture(t, 8, simkv.Config{})
	f.commit(40, 10)
	ctx, cancel := context.WithCancel(t.Context())
	f.atCommand(10, func() simkv.Fault {
		cancel()
		return simkv.Fault{}
	})
	_, err := f.index.Repair(ctx)
	f.wantErr(err, context.Canceled)
	f.verify()
	f.verifyNoLeak()
}
