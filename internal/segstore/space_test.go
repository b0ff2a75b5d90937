package segstore

import (
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

func small() tuning {
	t := tiny()
	t.window, t.ring, t.minSegment, t.maxSegment, t.slack = 16<<10, 128<<10, 32<<10, 64<<10, 32<<10
	return t
}

func tidyFully(t *testing.T, s *Store, state activity) {
	t.Helper()
	for more := true; more; {
		var err error
		more, err = s.tidy(state)
		must(t, err)
	}
}

func TestOverwritesLevelOffAtModestCost(t *testing.T) {
	const keys, size, writes = 2000, 1000, 16_000
	s := openWith(t, t.TempDir(), Options{}, small())
	want := contents{}.fill(t, s, 0, keys, size)
	live := s.space.live
	wantWithin := func(percent int64) {
		t.Helper()
		must(t, s.Flush())
		if use := diskUse(t, s.dir.name) - s.space.framing; use > live*percent/100+s.tune.slack+2*checkpointEntrySize*keys {
			t.Fatalf("%d live bytes take %d, want about %d%%", live, use, percent)
		}
	}
	random := rand.New(rand.NewPCG(1, 1))
	for n := range writes {
		i := random.IntN(keys)
		if want.fill(t, s, i, i+1, size); n%50 == 0 {
			tidyFully(t, s, busy)
		}
		if n%1000 == 0 {
			wantWithin(130)
		}
	}
	if moved := s.BytesMoved(); moved == 0 || moved > 2*writes*size {
		t.Fatalf("moved %d bytes for %d written", moved, writes*size)
	}
	for range writes / 4 { // with no upkeep, writers do it
		i := random.IntN(keys)
		want.fill(t, s, i, i+1, size)
	}
	wantWithin(160)
	tidyFully(t, s, idle)
	wantWithin(120)
	must(t, s.Reclaim(nil))
	if use := diskUse(t, s.dir.name) - checkpointEntrySize*keys; use > live*104/100 {
		t.Fatalf("%d live bytes take %d after Reclaim", live, use)
	}
	want.check(t, s)
}

func TestTombstonesDoNotPileUp(t *testing.T) {
	s := openWith(t, t.TempDir(), Options{}, small())
	want := contents{}.fill(t, s, 0, 500, 500)
	want.remove(t, s, 0) // an old dead record, which keeps every later tombstone needed
	for i := 1000; i < 30_000; i++ {
		want.fill(t, s, i, i+1, 8).remove(t, s, i)
	}
	if sp := s.space; sp.garbage() > sp.live {
		t.Fatalf("%d live bytes have %d of garbage", sp.live, sp.garbage())
	}
	want.check(t, s)
}

func TestSpaceReturnsUnasked(t *testing.T) {
	tune := small()
	dir := t.TempDir()
	s := openWith(t, dir, Options{}, tune)
	want := contents{}.fill(t, s, 0, 3000, 1000)
	for i := range 3000 {
		if i%30 != 0 {
			want.remove(t, s, i)
		}
	}
	must(t, s.Close())
	tune.tick = time.Millisecond
	s = openWith(t, dir, Options{}, tune)
	for deadline := time.Now().Add(time.Minute); diskUse(t, dir) > 145_000; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("100 KB still take %d bytes", diskUse(t, dir))
		}
	}
	want.check(t, s)
}

func TestReplayIsBounded(t *testing.T) {
	for _, keys := range []int{500, 5000} {
		s := openWith(t, t.TempDir(), Options{}, small())
		want := contents{}
		for i := 0; i < keys; i += 50 {
			want.fill(t, s, i, i+50, 1000)
			tidyFully(t, s, busy)
		}
		after := openTiny(t, killed(t, s).restore(t))
		if limit := max(200, keys/2); after.replayed > limit {
			t.Errorf("replayed %d records of %d after a kill, want at most %d", after.replayed, keys, limit)
		}
		want.check(t, after)
		must(t, s.Close())
		files := imageOf(t, s.dir.name)
		if s = openTiny(t, s.dir.name); s.replayed != 0 {
			t.Errorf("replayed %d records after a clean close", s.replayed)
		}
		must(t, s.Close())
		files.wantUnchanged(t, s.dir.name)
	}
}

func TestTableStaysCompact(t *testing.T) {
	const keys = 60_000
	s := openWith(t, t.TempDir(), Options{}, small())
	slots := func() (n int) {
		for i := range s.table.slots {
			n += len(*s.table.slots[i].Load())
		}
		return n
	}
	want := contents{}.fill(t, s, 0, keys, 0)
	if n := slots(); n > keys*17/10 {
		t.Errorf("%d keys have %d slots", keys, n)
	}
	for i := range keys {
		want.remove(t, s, i)
	}
	if n := slots(); n > leastShards*4*minSlots {
		t.Errorf("no keys have %d slots", n)
	}
}

// fillUp stores until the store is full, and checks that Usage foretold it.
func fillUp(t *testing.T, s *Store, want contents, from int) (end int) {
	t.Helper()
	const size = 3000
	for end = from; ; end++ {
		usage, err := s.Usage()
		must(t, err)
		if err = s.Store(keyOf(end), valueOf(end, size), false); err != nil {
			wantError(t, err, device.ErrNoSpace)
			if end == from || usage.Capacity-usage.Used > usage.Capacity/10 {
				t.Fatalf("full after %d stores, at %+v", end-from, usage)
			}
			return end
		}
		want[string(keyOf(end))] = string(valueOf(end, size))
	}
}

func testFullDisk(t *testing.T, dir string, tune tuning) {
	s, want := openWith(t, dir, Options{}, tune), contents{}
	end := fillUp(t, s, want, 0)
	for range 3 {
		must(t, s.Close())
		s = openWith(t, dir, Options{}, tune)
		want.fill(t, s, 1, 2, 3000)
		for i := 0; i < end; i += 2 {
			want.remove(t, s, i)
		}
		must(t, s.Flush())
		end = fillUp(t, s, want, end)
		want.check(t, s)
	}
}

func TestFullDisk(t *testing.T) {
	const diskSize = 4 << 20
	dir, tune := t.TempDir(), small()
	tune.fs = host{
		free: func() int64 { return diskSize - diskUse(t, dir) },
		write: func(f vfs.File, b []byte, offset int64) (int, error) {
			if diskUse(t, dir)+int64(len(b)) > diskSize {
				t.Error("a write went past the reserve")
			}
			return f.WriteAt(b, offset)
		},
	}
	testFullDisk(t, dir, tune)
}

func TestFailedWriteIsTriedAgain(t *testing.T) {
	for cause, want := range map[error]error{unix.ENOSPC: device.ErrNoSpace, unix.EIO: unix.EIO} {
		var failing atomic.Bool
		tune := tiny()
		tune.fs = host{write: func(f vfs.File, b []byte, offset int64) (int, error) {
			if failing.Load() {
				n, err := f.WriteAt(b[:len(b)/2], offset)
				return n, errors.Join(cause, err)
			}
			return f.WriteAt(b, offset)
		}}
		s := openWith(t, t.TempDir(), Options{}, tune)
		model := contents{}.fill(t, s, 0, 10, 100)
		failing.Store(true)
		var err error
		for i := 10; err == nil; i++ {
			if err = s.Store(keyOf(i), nil, false); err == nil {
				model[string(keyOf(i))] = ""
			}
		}
		wantError(t, err, want)
		wantError(t, s.Flush(), want)
		model.check(t, s)
		failing.Store(false)
		model.check(t, openTiny(t, killed(t, s).restore(t)))
	}
}

func TestFailedSyncIsFinal(t *testing.T) {
	var failure error
	tune := tiny()
	tune.fs = host{sync: func() error { return failure }}
	s := openWith(t, t.TempDir(), Options{}, tune)
	want := contents{}.fill(t, s, 0, 10, 100).fill(t, s, 0, 10, 100)
	failure = unix.EIO
	wantError(t, s.Flush(), unix.EIO)
	failure = nil
	wantError(t, s.Flush(), unix.EIO)
	wantError(t, s.Store(keyOf(0), nil, false), unix.EIO)
	wantError(t, s.Reclaim(nil), unix.EIO)
	want.check(t, s)
	wantError(t, s.Close(), unix.EIO)
	want.check(t, openTiny(t, s.dir.name))
}
