package segstore

import (
	"errors"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

func openOn(t *testing.T, disk *faultfs.Disk, opts Options) *Store {
	t.Helper()
	s, err := tryOpenOn(disk, opts)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func tryOpenOn(disk *faultfs.Disk, opts Options) (*Store, error) {
	return Simulation{FS: disk, Seed: 1, Window: 4 << 10}.Open(opts)
}

// afterFailedSync returns a disk whose cache shows records that a sync may have dropped, and what the cache shows.
func afterFailedSync(t *testing.T, seed uint64) (*faultfs.Disk, contents) {
	disk := faultfs.New(seed)
	s := openOn(t, disk, Options{})
	want := contents{}.fill(t, s, 0, 10, 100)
	must(t, s.Flush())
	want.fill(t, s, 10, 100, 100)
	disk.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.SyncFile {
			return syscall.EIO
		}
		return nil
	})
	wantError(t, s.Flush(), syscall.EIO)
	wantError(t, s.Close(), syscall.EIO)
	disk.SetHook(nil)
	return disk, want
}

func TestRecoveryWritesWhatAFailedSyncDropped(t *testing.T) {
	for seed := range uint64(20) {
		disk, want := afterFailedSync(t, seed)
		s := openOn(t, disk, Options{})
		want.check(t, s)
		must(t, s.Close())
		disk.CutPower()
		want.check(t, openOn(t, disk, Options{}))
	}
}

func TestRecordsThatLeaveTheCacheDuringRecoveryAreNotTrusted(t *testing.T) {
	refused := 0
	for seed := range uint64(20) {
		disk, _ := afterFailedSync(t, seed)
		disk.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Write {
				return faultfs.ErrEvict
			}
			return nil
		})
		if s, err := tryOpenOn(disk, Options{}); err == nil {
			must(t, s.Close())
		} else {
			wantError(t, err, errTailChanged)
			refused++
		}
		disk.SetHook(nil)
		if got := readAll(t, openOn(t, disk, Options{})); len(got) < 10 {
			t.Fatalf("%d of the 10 flushed keys are left", len(got))
		}
	}
	if refused == 0 {
		t.Error("no sync dropped anything")
	}
}

func TestManifestThatWasNeverSynced(t *testing.T) {
	for seed := range uint64(40) {
		disk := faultfs.New(seed)
		disk.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.SyncDir {
				return faultfs.ErrDown
			}
			return nil
		})
		_, err := tryOpenOn(disk, Options{})
		wantError(t, err, faultfs.ErrDown)
		disk.SetHook(nil)
		openOn(t, disk, Options{})
		disk.CutPower()
		openOn(t, disk, Options{})
	}
}

// halfDead returns a store in each of whose segments half of the records are garbage.
func halfDead(t *testing.T, disk *faultfs.Disk) (*Store, contents) {
	s := openOn(t, disk, Options{})
	want := contents{}.fill(t, s, 0, 500, 200)
	for i := 0; i < 500; i += 2 {
		want.remove(t, s, i)
	}
	must(t, s.Flush())
	return s, want
}

func TestReclaimingWaitsOutFailingReads(t *testing.T) {
	for _, chance := range []float64{0.2, 1} {
		disk := faultfs.New(1)
		s, want := halfDead(t, disk)
		disk.FailReads(chance)
		wantError(t, s.Reclaim(nil), syscall.EIO)
		disk.FailReads(0)
		want.check(t, s)
		for range 50 {
			must(t, s.Tidy(true))
		}
		if sp := s.space; sp.garbage() > sp.live/4 {
			t.Errorf("%d live bytes still have %d of garbage", sp.live, sp.garbage())
		}
		must(t, s.Close())
		want.check(t, openOn(t, disk, Options{}))
	}
}

func TestUnreadableSegmentHoldsUpNoOther(t *testing.T) {
	disk := faultfs.New(1)
	s, want := halfDead(t, disk)
	bad := segmentName(2)
	disk.FailPage(bad, 4096)
	wantError(t, s.Reclaim(nil), syscall.EIO)
	for _, seg := range s.segments {
		if seg.number != 2 && seg.dead() > 1000 {
			t.Errorf("segment %d keeps %d dead bytes", seg.number, seg.dead())
		}
	}
	failing := 0
	for i := 1; i < 500; i += 2 {
		if _, err := s.Retrieve(keyOf(i), nil); err != nil {
			wantError(t, err, syscall.EIO)
			want.fill(t, s, i, i+1, 10)
			failing++
		}
	}
	must(t, s.Reclaim(nil))
	if failing == 0 || failing > 11 || s.segments[0].number <= 2 {
		t.Errorf("%d keys failed, and after they were overwritten the oldest segment is %d", failing, s.segments[0].number)
	}
	want.check(t, s)
}

func TestFailedReadIsDamageOnlyWhereThatDestroysNothingUnasked(t *testing.T) {
	for opts, isDamage := range map[Options]bool{{}: false, readOnly: true, {Salvage: true}: true} {
		disk := faultfs.New(1)
		s, _ := halfDead(t, disk)
		must(t, s.Close())
		s = openOn(t, disk, opts)
		disk.FailPage(segmentName(1), 0)
		_, err := s.Retrieve(keyOf(1), nil)
		if wantError(t, err, syscall.EIO); errors.Is(err, device.ErrCorrupt) != isDamage {
			t.Errorf("with %+v, a failed read gives %v", opts, err)
		}
		if opts.Salvage {
			must(t, s.Reclaim(nil))
			_, err = s.Retrieve(keyOf(1), nil)
			wantError(t, err, device.ErrCorrupt)
		}
	}
}

// The receipt is not synced, so records past it may have been flushed.
func TestRecoveryCutsNothingThatItCannotRead(t *testing.T) {
	disk := faultfs.New(1)
	disk.SetHook(func(op faultfs.Op, name string) error {
		if op == faultfs.Write && name == receiptName {
			return faultfs.ErrIgnore
		}
		return nil
	})
	s := openOn(t, disk, Options{})
	want := contents{}.fill(t, s, 0, 60, 200)
	must(t, s.Flush())
	disk.Kill()
	disk.SetHook(nil)
	disk.FailPage(segmentName(1), 4096)
	for _, opts := range []Options{{}, readOnly} {
		_, err := tryOpenOn(disk, opts)
		wantError(t, err, syscall.EIO)
	}
	salvaged := openOn(t, disk, Options{Mode: device.OpenReadOnly, Salvage: true})
	if got, err := salvaged.Retrieve(keyOf(59), nil); string(got) != want[string(keyOf(59))] {
		t.Errorf("salvage reads %.20q, %v past the bad page", got, err)
	}
	disk.FailReads(0)
	want.check(t, openOn(t, disk, Options{}))
}

func TestMappingsFitTheirFiles(t *testing.T) {
	disk := faultfs.New(1)
	s := openOn(t, disk, Options{})
	contents{}.fill(t, s, 0, 1000, 200)
	must(t, s.Flush())
	wantAtMost := func(limit int64) {
		t.Helper()
		if mapped := disk.Mapped(); mapped > limit || len(s.segments) < 5 {
			t.Errorf("%d segments of %d bytes in all map %d", len(s.segments), s.space.total, mapped)
		}
	}
	wantAtMost(s.space.total + maxSegmentSize)
	must(t, s.Close())
	wantAtMost(0)
	s = openOn(t, disk, readOnly)
	wantAtMost(s.space.total)
}
