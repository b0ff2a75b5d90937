package segstore

import (
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

// openFullSize opens a store with the real sizes and no goroutines.
func openFullSize(t *testing.T, disk *faultfs.Disk) *Store {
	t.Helper()
	tune := defaultTuning
	tune.fs, tune.manual = disk, true
	return openWith(t, "disk", Options{}, tune)
}

func fileLength(t *testing.T, s *Store, seg *segment) int {
	t.Helper()
	info, err := s.dir.stat(segmentName(seg.number))
	must(t, err)
	return int(info.Size)
}

func (c contents) fillFlushing(t *testing.T, s *Store, from, to, size int) contents {
	t.Helper()
	for i := from; i < to; i++ {
		c.fill(t, s, i, i+1, size)
		must(t, s.Flush())
	}
	return c
}

func TestSmallFlushesSeldomChangeTheFilesLength(t *testing.T) {
	const warm, flushes = 100, 1000
	disk := faultfs.New(1)
	s := openFullSize(t, disk)
	want := contents{}.fillFlushing(t, s, 0, warm, 250)
	grown, calls := 0, map[faultfs.Op]int{}
	for i := warm; i < warm+flushes; i++ {
		before := fileLength(t, s, s.active())
		disk.SetHook(func(op faultfs.Op, _ string) error {
			calls[op]++
			return nil
		})
		want.fillFlushing(t, s, i, i+1, 250)
		disk.SetHook(nil)
		if fileLength(t, s, s.active()) != before {
			grown++
		}
	}
	// Each flush writes the segment and the receipt, syncs the segment, and looks twice at the directory.
	if grown > flushes/100 || calls[faultfs.SyncFile] != flushes || calls[faultfs.SyncDir] != 0 ||
		calls[faultfs.Write] > 2*flushes+flushes/50 || calls[faultfs.Read] > 2*flushes {
		t.Errorf("%d flushes made the file longer %d times, with calls of %v", flushes, grown, calls)
	}
	disk.CutPower()
	want.check(t, openFullSize(t, disk))
}

func TestNoZerosOutlastTheirUse(t *testing.T) {
	for name, end := range map[string]func(t *testing.T, s *Store){
		"a pause": func(t *testing.T, s *Store) { must(t, s.Tidy(true)) },
		"Close":   func(t *testing.T, s *Store) { must(t, s.Close()) },
		"the segment's end": func(t *testing.T, s *Store) {
			s.space.segmentSize = s.active().size
			contents{}.fillFlushing(t, s, 0, 1, 250)
		},
	} {
		disk := faultfs.New(1)
		s := openFullSize(t, disk)
		contents{}.fillFlushing(t, s, 0, 100, 250)
		seg := s.active()
		if fileLength(t, s, seg) == seg.size {
			t.Fatal("nothing was written ahead")
		}
		end(t, s)
		if length := len(disk.Files()[segmentName(seg.number)]); length != seg.size {
			t.Errorf("after %s, a segment of %d bytes has a file of %d", name, seg.size, length)
		}
	}
}

func TestNothingIsWrittenAheadWithoutNeedOrRoom(t *testing.T) {
	for name, tt := range map[string]struct {
		flushes, size int
		room          int64
	}{
		"a few flushes": {10, 250, faultfs.Roomy},
		"large flushes": {40, 200 << 10, faultfs.Roomy},
		"a tight disk":  {100, 250, 8 << 20},
	} {
		disk := faultfs.New(1)
		disk.SetRoom(tt.room)
		s := openFullSize(t, disk)
		contents{}.fillFlushing(t, s, 0, tt.flushes, tt.size)
		if ahead := fileLength(t, s, s.active()) - s.active().size; ahead != 0 {
			t.Errorf("with %s, %d bytes are written ahead", name, ahead)
		}
	}
}

func TestAFlushOutlastsAFailureToWriteAhead(t *testing.T) {
	for seed := range uint64(10) {
		disk := faultfs.New(seed)
		s := openFullSize(t, disk)
		want := contents{}.fillFlushing(t, s, 0, 1, 250)
		failures := 0
		disk.SetHook(func(op faultfs.Op, _ string) error {
			if op != faultfs.Write || !faultfs.CalledFrom("writeAhead") {
				return nil
			}
			failures++
			return syscall.EIO
		})
		want.fillFlushing(t, s, 1, 300, 250)
		if failures == 0 {
			t.Fatal("nothing was written ahead")
		}
		disk.CutPower()
		want.check(t, openFullSize(t, disk))
	}
}

func TestWritingOutKeepsWindowsWholeOnlyIfTheyFillFast(t *testing.T) {
	for records, whole := range map[int]bool{1: false, 100: true} {
		disk := faultfs.New(1)
		s := openFullSize(t, disk)
		want := contents{}.fill(t, s, 0, records, 4096)
		disk.SetHook(func(op faultfs.Op, name string) error {
			if op == faultfs.SyncFile {
				t.Errorf("a write-out synced %s", name)
			}
			return nil
		})
		must(t, s.WriteOut())
		disk.SetHook(nil)
		if length := fileLength(t, s, s.active()); (length == s.tune.window) != whole {
			t.Errorf("%d records make a file of %d bytes", records, length)
		}
		disk.Kill()
		want.check(t, openFullSize(t, disk))
	}
}
