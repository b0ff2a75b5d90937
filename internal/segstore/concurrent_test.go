package segstore

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// Each client owns some keys and checks them, and reads the others', while upkeep moves records and Close cuts in.
func TestClientsBesideUpkeepAndClose(t *testing.T) {
	const clients, keysEach, rounds = 4, 40, 2500
	tune := tiny()
	tune.tick = time.Millisecond
	s := openWith(t, t.TempDir(), Options{}, tune)
	want := contents{}.fill(t, s, 0, clients*keysEach, 64)
	var wg sync.WaitGroup
	var mu sync.Mutex // for want
	round := func(client, n int) error {
		own, other, value := keyOf(client*keysEach+n*n%keysEach), keyOf(n%(clients*keysEach)), valueOf(n, 8+n%300)
		if err := s.Store(own, value, false); err != nil {
			return err
		}
		mu.Lock()
		want[string(own)] = string(value)
		mu.Unlock()
		var viewErr error
		s.View([][]byte{own, other}, func(i int, got []byte, err error) {
			if err == nil && (i == 0 && !bytes.Equal(got, value) || !bytes.HasPrefix(got, got[8:])) {
				t.Errorf("read %.30q", got)
			}
			viewErr = errors.Join(viewErr, err)
		})
		switch {
		case viewErr != nil:
			return viewErr
		case n%100 == 1:
			return s.Flush()
		case n%400 == 2:
			return s.Reclaim(nil)
		case n%400 == 3:
			return s.List(own[:4], func([]byte) error { return nil })
		case n >= rounds:
			return s.Close()
		}
		return nil
	}
	for client := range clients {
		wg.Go(func() {
			var err error
			for n := 0; err == nil; n++ {
				err = round(client, n)
			}
			if !errors.Is(err, device.ErrClosed) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if s.BytesMoved() == 0 {
		t.Error("nothing was moved")
	}
	want.check(t, openTiny(t, s.dir.name))
}

func TestLoanOutlivesItsSegmentAndStore(t *testing.T) {
	s := openTiny(t, t.TempDir())
	want := contents{}.fill(t, s, 0, 50, 500)
	must(t, s.Flush())
	visits := 0
	s.View([][]byte{keyOf(0)}, func(_ int, value []byte, err error) {
		must(t, err)
		want.fill(t, s, 0, 50, 400)
		must(t, errors.Join(s.Reclaim(nil), s.Close()))
		if visits++; !bytes.Equal(value, valueOf(0, 500)) || s.segments[0].number == 1 {
			t.Error("the loan changed, or its segment stayed")
		}
	})
	if visits != 1 {
		t.Fatalf("%d visits", visits)
	}
}

func TestVisitorsOwnPanicPassesThrough(t *testing.T) {
	s := openTiny(t, t.TempDir())
	contents{}.fill(t, s, 0, 1, 10)
	defer func() {
		if cause := recover(); cause != "own" {
			t.Errorf("recovered %v", cause)
		}
	}()
	s.View([][]byte{keyOf(0)}, func(int, []byte, error) { panic("own") })
}

func TestFlushHoldsUpNobody(t *testing.T) {
	var stall atomic.Bool
	entered, resume := make(chan struct{}), make(chan struct{})
	tune := tiny()
	tune.fs = host{sync: func() error {
		if stall.Swap(false) {
			close(entered)
			<-resume
		}
		return nil
	}}
	s := openWith(t, t.TempDir(), Options{}, tune)
	stall.Store(true)
	flushed := make(chan error)
	go func() { flushed <- s.Flush() }()
	<-entered
	contents{}.fill(t, s, 0, 200, 500).check(t, s) // many times the ring
	close(resume)
	must(t, <-flushed)
}

func TestStoresShareSystemCalls(t *testing.T) {
	var writes atomic.Int64
	tune := defaultTuning
	tune.tick = 0
	tune.fs = host{write: func(f vfs.File, b []byte, offset int64) (int, error) {
		if !bytes.HasPrefix(b, []byte(receiptMagic)) {
			writes.Add(1)
		}
		return f.WriteAt(b, offset)
	}}
	s := openWith(t, t.TempDir(), Options{}, tune)
	writes.Store(0)
	contents{}.fill(t, s, 0, 2000, 4100)
	must(t, s.Flush())
	if n := writes.Load(); n > 6 {
		t.Errorf("8 MB took %d writes", n)
	}
}

// No two keys with one hash are known, so this gives a second key's record the first key's tag.
func TestKeysWithOneHashStayApart(t *testing.T) {
	s := openTiny(t, t.TempDir())
	h := hashKey(keyOf(0), s.seed)
	head := header{keyLen: len(keyOf(1)), aux: valueSum(nil)}
	must(t, s.put(h, head, keyOf(1), nil, false, admitAlways))
	_, err := s.Retrieve(keyOf(0), nil)
	wantError(t, err, device.ErrNotFound)
	must(t, s.Store(keyOf(0), []byte("zero"), true))
	if got, err := s.Retrieve(keyOf(0), nil); string(got) != "zero" {
		t.Fatalf("got %q, %v", got, err)
	}
	must(t, s.Delete(keyOf(0)))
	if found, err := s.find(h, keyOf(1)); found == nil {
		t.Fatalf("the other key went too: %v", err)
	}
}
