package readstate

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

var origin = record.Origin{Store: 1, Epoch: 5}

func TestAReplacedStateIsAnOldReaderWhileItIsPinned(t *testing.T) {
	states := New(origin)
	var first, second Moment
	if err := first.Take(states, 3); err != nil {
		t.Fatal(err)
	}
	pinned := first.State()
	expect := func(want ...*State) {
		t.Helper()
		if !slices.Equal(states.OldReaders(), want) {
			t.Fatalf("the old readers are %v, want %v", states.OldReaders(), want)
		}
	}
	expect()
	for range 2 {
		states.Publish(func(s *State) { s.LastTicket++ })
	}
	if pinned.LastTicket != 0 || states.Current().LastTicket != 2 {
		t.Fatalf("the pinned state has ticket %d, and the current one %d", pinned.LastTicket, states.Current().LastTicket)
	}
	second.Share(&first)
	first.Release()
	expect(pinned)
	second.Release()
	expect()
}

func TestAStateThatWasSeenUnpinnedIsNeverRead(t *testing.T) {
	states := New(origin)
	// Maintenance has destroyed what the states below this one need.
	var destroyedBelow atomic.Uint64
	var stop atomic.Bool
	var readers sync.WaitGroup
	for stripe := range Stripe(2) {
		readers.Go(func() {
			for !stop.Load() {
				s := states.Pin(stripe)
				if s.LastTicket < destroyedBelow.Load() {
					t.Errorf("state %d was destroyed under its reader", s.LastTicket)
				}
				s.Unpin(stripe)
			}
		})
	}
	for range 20_000 {
		states.Publish(func(s *State) { s.LastTicket++ })
		oldest := states.Current().LastTicket
		for _, s := range states.OldReaders() {
			oldest = min(oldest, s.LastTicket)
		}
		destroyedBelow.Store(oldest)
	}
	stop.Store(true)
	readers.Wait()
}

func TestClosingEndsAllReading(t *testing.T) {
	states, broken := New(origin), errors.New("broken")
	before := states.OrClosed(broken)
	if !states.Close() || states.Close() {
		t.Error("only the first Close is the first")
	}
	if !errors.Is(before, broken) || !errors.Is(states.OrClosed(broken), device.ErrClosed) || states.OrClosed(nil) != nil {
		t.Error("an error becomes ErrClosed once the store is closed, and nothing else does")
	}
	if err := new(Moment).Take(states, 0); !errors.Is(err, device.ErrClosed) {
		t.Errorf("a moment of a closed store gave %v", err)
	}
}

// numbered is a version of which only the number is asked.
type numbered struct {
	index.Version
	number uint64
}

func (v numbered) Number() uint64 { return v.number }

func TestAReaderNeedsOnlyWhatWasWrittenBeforeItAndDiedAfter(t *testing.T) {
	table := logtable.Empty()
	table.End(10, logtable.Coverage{})
	s := State{origin: origin, readers: new(tenancy), Index: numbered{number: 3}, Tables: []*logtable.Table{table}, ColdEnd: 20, ObjectEnd: 30}
	for kind, end := range map[record.Kind]uint64{record.Log: 10, record.Cold: 20, record.Object: 30} {
		last, next := origin.First(kind).Plus(end-1), origin.First(kind).Plus(end)
		earlierEpoch := next
		earlierEpoch.Epoch--
		got := [...]bool{s.MayRead(last, 4), s.MayRead(earlierEpoch, 4), s.MayRead(next, 4), s.MayRead(last, 3)}
		if got != [...]bool{true, true, false, false} {
			t.Errorf("%v: got %v", kind, got)
		}
	}
}

func TestWhichHomesTheIndexHas(t *testing.T) {
	s := State{origin: origin, readers: new(tenancy), LastTicket: 7, Ends: manifest.EpochEnds{{Epoch: 4, LastTicket: 3, Holes: []uint64{2}}}}
	for stamp, want := range map[pack.Stamp]bool{
		{}:                      true, // written back
		{Epoch: 3, Ticket: 100}: true,
		{Epoch: 4, Ticket: 2}:   false,
		{Epoch: 4, Ticket: 3}:   true,
		{Epoch: 4, Ticket: 4}:   false,
		{Epoch: 5, Ticket: 7}:   true,
		{Epoch: 5, Ticket: 8}:   false,
		{Epoch: 6, Ticket: 1}:   false,
	} {
		if s.IndexHas(stamp) != want {
			t.Errorf("%+v: want %v", stamp, want)
		}
	}
}
