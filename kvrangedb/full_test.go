package kvrangedb

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// fillUp writes new keys until the device is full, and returns how many went in.
func (f *fixture) fillUp(key func(int) string, size func(int) int, placement Placement) int {
	f.t.Helper()
	for n := 0; ; n++ {
		if err := f.trySet(key(n), size(n), placement); errors.Is(err, ErrNoSpace) {
			return n
		} else if err != nil {
			f.t.Fatal(err)
		}
	}
}

func mixedSize(i int) int { return []int{1000, 5000, 300, 1800, 20_000}[i%5] }

func TestFullDeviceNeitherKillsNorSticks(t *testing.T) {
	capacity := int64(scaled(64<<20, 8))
	for name, config := range map[string]simkv.Config{
		"honest":           {Capacity: capacity, Volatile: true},
		"unreliable usage": {Capacity: capacity / 4, Volatile: true, Misleading: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := startFixture(t, config, Options{})
			n := f.fillUp(numberedKey, mixedSize, Auto)
			if stored := int64(f.Stats().UserBytes); stored < config.Capacity*7/10 {
				t.Errorf("only %d bytes went into %d", stored, config.Capacity)
			}
			f.must(f.Sync())
			f.stopDead(false)
			f.start()
			f.verify()
			for i := 0; i < n; i += 2 {
				f.unset(numberedKey(i))
			}
			f.restart()
			for i := range n / 4 {
				f.set(fmt.Sprint("again", i), mixedSize(i), Auto)
			}
			f.verify()
			// Background work may have needed the ballast's room since the last write, and only a write puts it back.
			f.await("there is ballast only where usage is unreliable", func() bool {
				f.set("last", 1, Auto)
				return len(f.records(record.Ballast)) > 0 == config.Misleading
			})
		})
	}
}

func TestDeviceWithNoRoomAtAllOpensAndReads(t *testing.T) {
	f := startFixture(t, simkv.Config{Capacity: 4 << 20}, Options{})
	f.setAll(100, 1000, Auto)
	f.must(f.Sync())
	f.stopDead(true)
	f.drive.SetCapacity(1)
	f.start()
	f.verify()
	f.mustFail(f.trySet("refused", 1, Auto), ErrNoSpace)
	f.drive.SetCapacity(4 << 20)
	f.set("taken", 1, Auto)
	f.restart()
	f.verify()
}

// The epoch's first manifest can take the last room, before the trash that it frees is deleted.
func TestDeleteOutlastsASweepThatFindsTheDeviceFull(t *testing.T) {
	f := startManual(t, simkv.Config{Capacity: 4 << 20}, Options{})
	f.setAll(100, 1000, Auto)
	f.must(f.Sync())
	f.stopDead(true)
	f.drive.SetCapacity(1)
	f.start()
	f.drive.SetCapacity(4 << 20)
	manifests := 0
	f.drive.SetHook(func(c simkv.Command) (fault simkv.Fault) {
		if id, _ := record.ParseKey(c.Key); c.Op == simkv.OpCreate && id.Kind == record.Manifest {
			if manifests++; manifests == 2 {
				fault.Err = ErrNoSpace
			}
		}
		return fault
	})
	f.unset(numberedKey(0))
	if manifests < 2 {
		t.Errorf("only %d manifests were tried", manifests)
	}
	f.restart()
	f.verify()
}

// Where usage is unreliable, the log can be the first to find that a crash's leftovers fill the device.
func TestLogThatFindsTheDeviceFullHasRoomReclaimed(t *testing.T) {
	f := startManual(t, simkv.Config{Capacity: 4 << 20, Misleading: true}, Options{})
	f.setAll(100, 1000, Auto)
	f.must(f.Sync())
	leftover := f.origin.First(record.Object).Plus(1 << 20)
	f.stopDead(true)
	f.must(f.drive.Store(leftover.Key(), []byte("leftover")))
	f.start()
	full := true
	f.drive.SetHook(func(c simkv.Command) (fault simkv.Fault) {
		id, _ := record.ParseKey(c.Key)
		if full = full && id != leftover; full && c.Op == simkv.OpStore && id.Kind == record.Log {
			fault.Err = ErrNoSpace
		}
		return fault
	})
	f.unset(numberedKey(0))
	f.mustFail(f.Sync(), ErrNoSpace)
	f.unset(numberedKey(1))
	f.restart()
	f.verify()
}

// So can a flush that a writer waits for.
func TestFlushThatFindsTheDeviceFullHasRoomReclaimed(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 4 << 10})
	f.setAll(1000, 10, Cold)
	f.must(f.Sync())
	leftover := f.origin.First(record.Object).Plus(1 << 20)
	f.stopDead(true)
	f.must(f.drive.Store(leftover.Key(), []byte("leftover")))
	f.start()
	full := true
	f.drive.SetHook(func(c simkv.Command) (fault simkv.Fault) {
		id, _ := record.ParseKey(c.Key)
		full = full && id != leftover
		if full && c.Op == simkv.OpStore && id.Kind == record.Object {
			fault.Err = ErrNoSpace
		}
		return fault
	})
	for i := range 1000 {
		f.unset(numberedKey(i))
	}
	f.verify()
}

func TestWritesResumeWhenOthersMakeRoom(t *testing.T) {
	t.Parallel()
	for _, misleading := range []bool{false, true} {
		f := startFixture(t, simkv.Config{Capacity: 2 << 20, Misleading: misleading}, Options{})
		f.fillUp(numberedKey, mixedSize, Auto)
		f.drive.SetCapacity(4 << 20)
		f.await("a write succeeds", func() bool { return f.trySet("more", 20_000, Auto) == nil })
		f.verify()
	}
}

// The tombstones for such keys would take far more than the reserve.
func TestDeleteRangeEmptiesADeviceFullOfKeys(t *testing.T) {
	longKey := func(i int) string { return numberedKey(i*7919%1_000_003) + strings.Repeat("-", 200) }
	for name, c := range map[string]struct {
		misleading bool
		placement  Placement
	}{"packed": {false, Cold}, "packed, with unreliable usage": {true, Cold}, "direct": {false, Hot}} {
		t.Run(name, func(t *testing.T) {
			f := startManual(t, simkv.Config{Capacity: 2 << 20, Misleading: c.misleading}, Options{})
			n := f.fillUp(longKey, func(int) int { return 1 }, c.placement)
			f.unsetRange("a", "z")
			for i := range n / 2 {
				f.set(longKey(i), 1, c.placement)
			}
			f.restart()
			f.verify()
		})
	}
}

// No manifest can be written until what the failed step left is gone.
func TestStepThatFillsTheDeviceGivesItsRoomBack(t *testing.T) {
	f := startManual(t, simkv.Config{}, Options{MemtableSize: 1 << 20})
	f.setAll(10_000, 1, Cold)
	f.must(f.Sync())
	used := f.Space().Used
	f.failOn(func(op simkv.Op, _ record.ID) bool { return op == simkv.OpStore && f.Space().Used > used+50_000 }, simkv.Fault{Err: ErrNoSpace})
	f.mustFail(f.compactNow(), ErrNoSpace)
	if leaked := f.Space().Used - used; leaked > 1000 {
		t.Errorf("the failed flush keeps %d bytes", leaked)
	}
	f.drive.SetHook(nil)
	f.compact()
	f.verify()
}

// A layer of a few keys takes far more room than their commits were charged.
func TestLayersDoNotPileUpOnAFullDevice(t *testing.T) {
	f := startManual(t, simkv.Config{Capacity: 1 << 20}, Options{})
	scattered := func(i int) string { return numberedKey(i * 7919 % 1_000_003) }
	f.fillUp(scattered, func(int) int { return 20 }, Cold)
	for i := range 600 {
		if f.unset(scattered(i)); i%100 == 99 {
			f.toIndex()
		}
	}
	if x := f.Stats().Index; x.Layers > 2*x.Partitions {
		t.Errorf("%d partitions have %d layers", x.Partitions, x.Layers)
	}
	f.verify()
}

func TestAFailedWriteOfBallastIsNotTakenForAFullDevice(t *testing.T) {
	f := startManual(t, simkv.Config{Capacity: 4 << 20, Misleading: true}, Options{})
	f.failOn(ofKind(simkv.OpStore, record.Ballast), simkv.Fault{Err: errInjected})
	for range 3 {
		if err := f.trySet("key", 10, Auto); !errors.Is(err, errInjected) || errors.Is(err, ErrNoSpace) {
			t.Fatalf("while the ballast cannot be written, a Put gives %v", err)
		}
	}
	f.drive.SetHook(nil)
	f.set("key", 10, Auto)
	f.verify()
}

func TestDeletesOnAFullDeviceDoNotEachTryTheBallast(t *testing.T) {
	const capacity = 4 << 20
	f := startManual(t, simkv.Config{Capacity: capacity, Misleading: true}, Options{})
	f.fillUp(numberedKey, mixedSize, Auto)
	f.restart()
	did := f.cost(func() {
		for i := range 100 {
			f.unset(numberedKey(i))
		}
	})
	if f.verify(); int64(did.BytesWritten) > 2*sizing.Reserve(capacity) {
		t.Errorf("100 deletes wrote %d bytes", did.BytesWritten)
	}
}

// Each flush of scattered deletes adds a layer to most partitions, with its parity and second copies.
func TestScatteredDeletesEmptyAFullDevice(t *testing.T) {
	limits := &device.Limits{OptimalValue: 128, MaxValue: 400, MinCharge: 64}
	for seed := range uint64(6) {
		random := rand.New(rand.NewPCG(seed, 1))
		f := startManual(t, simkv.Config{Capacity: 96 << 10, Limits: limits}, Options{MemtableSize: 1 << 10})
		for refused := 0; refused < 3; {
			if err := f.trySet(numberedKey(random.IntN(5000)), random.IntN(20), Auto); err != nil {
				f.mustFail(err, ErrNoSpace)
				refused++
			}
		}
		keys := slices.Sorted(maps.Keys(f.want))
		for _, i := range random.Perm(len(keys)) {
			f.unset(keys[i])
		}
		f.set("again", 1000, Auto)
		f.verify()
	}
}
