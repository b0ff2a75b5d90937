package commitlog

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const flushTime = time.Millisecond

// rig is a log on a device whose flushes take flushTime. It is for a bubble, in which times are exact counts.
type rig struct {
	*Log
	t     *testing.T
	mu    sync.Mutex
	drive *simkv.Device
	// flushErr is the result of flushes.
	flushErr error

	clockReads, writeOuts atomic.Int64
	// writtenOut is how many records the device had at its last write-out.
	writtenOut atomic.Uint64
}

func inBubble(t *testing.T, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		drive, err := simkv.NewMemory(simkv.Config{})
		if err != nil {
			t.Fatal(err)
		}
		r := &rig{t: t, drive: drive}
		drive.SetHook(func(c simkv.Command) simkv.Fault {
			if c.Op != simkv.OpFlush {
				return simkv.Fault{}
			}
			time.Sleep(flushTime)
			return simkv.Fault{Err: r.flushErr}
		})
		r.Log = New(Config{
			Device: drive, Buffer: rigBuffer{r}, Clock: rigClock{rig: r}, CommitLock: &r.mu,
			Layout: pack.Layout{PackSize: 4096, Span: 1 << 20}, First: record.ID{Kind: record.Log, Epoch: 1},
		})
		test(r)
	})
}

type rigClock struct {
	clock.System
	rig *rig
}

func (c rigClock) Now() time.Time {
	c.rig.clockReads.Add(1)
	return time.Now()
}

type rigBuffer struct{ rig *rig }

func (b rigBuffer) WriteOut() error {
	b.rig.writeOuts.Add(1)
	b.rig.writtenOut.Store(b.rig.counters().Writes)
	return nil
}

func (r *rig) counters() device.Counters { return r.drive.Counters() }

// commit appends a put, and returns the end of the log.
func (r *rig) commit(size int) uint64 {
	var e pack.Entry
	e.Parse(pack.AppendEntry(nil, pack.Put, 0, []byte("k"), make([]byte, size-1), nil))
	r.mu.Lock()
	r.Append(&e, pack.Put, true)
	end := r.End()
	r.mu.Unlock()
	r.Pump()
	return end
}

func (r *rig) keepWritingOut() {
	stop := make(chan struct{})
	r.t.Cleanup(func() { close(stop) })
	go r.KeepWritingOut(stop)
}

func (r *rig) mustSync(end uint64) {
	if err := r.Sync(end); err != nil {
		r.t.Error(err)
	}
}

func TestWritersWhoSyncEveryCommitAllShareEachFlush(t *testing.T) {
	const rounds = 100
	for _, writers := range []int{1, 2, 16, 64} {
		inBubble(t, func(r *rig) {
			var all sync.WaitGroup
			for range writers {
				all.Go(func() {
					for range rounds {
						r.mustSync(r.commit(32))
					}
				})
			}
			all.Wait()
			// Two halves that take turns would need twice the rounds.
			if c := r.counters(); c.Flushes > rounds*3/2 || c.Writes > c.Flushes {
				t.Errorf("%d writers took %d flushes and %d records for %d commits each", writers, c.Flushes, c.Writes, rounds)
			}
		})
	}
}

func TestADurableCommitWaitsForNoLaterFlush(t *testing.T) {
	inBubble(t, func(r *rig) {
		var all sync.WaitGroup
		// The first caller leads. Those whose commits it takes along arrive between callers who need the next flush.
		early := r.commit(32)
		all.Go(func() { r.mustSync(early) })
		for range 4 {
			synctest.Wait()
			all.Go(func() { r.mustSync(r.commit(32)) })
			synctest.Wait()
			all.Go(func() {
				start := time.Now()
				r.mustSync(early)
				if flushes := time.Since(start) / flushTime; flushes != 1 {
					t.Errorf("a caller waited for %d flushes", flushes)
				}
			})
		}
		all.Wait()
		if flushes := r.counters().Flushes; flushes != 2 {
			t.Errorf("there were %d flushes", flushes)
		}
	})
}

func TestThoseWhoComeDuringAFlushThatFailsShareOneMoreTry(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.flushErr = errors.New("injected")
		end := r.commit(32)
		var all sync.WaitGroup
		for range 8 {
			all.Go(func() {
				if err := r.Sync(end); !errors.Is(err, r.flushErr) {
					t.Errorf("a caller got %v", err)
				}
			})
		}
		all.Wait()
		if flushes := r.counters().Flushes; flushes != 2 || r.Durable() >= end {
			t.Errorf("after %d flushes, %d records count as durable", flushes, r.Durable())
		}
		r.flushErr = nil
		r.mustSync(end)
	})
}

func TestEveryCommitIsWrittenOutInTime(t *testing.T) {
	const commits, size = 200, 1024
	for _, gap := range []time.Duration{10 * time.Microsecond, 3 * time.Millisecond, 7 * time.Millisecond, time.Second} {
		inBubble(t, func(r *rig) {
			r.keepWritingOut()
			var checks sync.WaitGroup
			for range commits {
				end := r.commit(size)
				checks.Go(func() {
					time.Sleep(WriteOutAge + time.Microsecond)
					if r.writtenOut.Load() < end {
						t.Errorf("with commits %v apart, record %d is late", gap, end-1)
					}
				})
				time.Sleep(gap)
			}
			checks.Wait()
			// A pack is cut short only if it is too old, and nothing is flushed.
			perPack := min(4096/size, 1+int(WriteOutAge/gap))
			if c := r.counters(); c.Writes != uint64((commits+perPack-1)/perPack) || c.Flushes != 0 {
				t.Errorf("commits %v apart took %d records and %d flushes", gap, c.Writes, c.Flushes)
			}
			if most := 2 + 3*int64(commits*gap/WriteOutAge); r.writeOuts.Load() > min(most, commits) {
				t.Errorf("commits %v apart took %d write-outs", gap, r.writeOuts.Load())
			}
		})
	}
}

func TestAnIdleLogDoesNotWake(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.keepWritingOut()
		r.mustSync(r.commit(32))
		time.Sleep(2 * WriteOutAge)
		before := r.clockReads.Load()
		time.Sleep(time.Hour)
		if reads := r.clockReads.Load() - before; reads != 0 || r.writeOuts.Load() != 0 {
			t.Errorf("it read the clock %d times, and wrote out %d times what was durable", reads, r.writeOuts.Load())
		}
	})
}
