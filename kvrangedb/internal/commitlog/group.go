package commitlog

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/cpu"
)

// group shares flushes between the callers of Sync. One of them, the leader, flushes for all. It then wakes everyone
// whom that flush has served, and these wait for no other.
//
// The next flush starts once they have all left. Writers who sync every commit are back within microseconds, so they
// all join it. If it started at once, the writers would split into two halves that take turns, at half the rate.
// Nothing waits for a writer who may never come, so a lone writer loses no time.
type group struct {
	// Every record below durable is flushed.
	durable atomic.Uint64

	mu       sync.Mutex
	flushing bool
	// begun counts the flushes.
	begun uint64
	// leaving counts the callers whom the last flush served, and who have not run since.
	leaving int
	waiting []*waiter
}

type waiter struct {
	end uint64
	// begun is the group's, as the waiter came.
	begun uint64
	// wake gives the waiter's place among those who were woken together.
	wake   chan int
	served bool
	err    error
}

// flusher tries to make all that was appended durable. It returns the end of that, also after an error.
type flusher func() (end uint64, err error)

// await returns once a flush has covered the records below end, with the error of that flush.
func (g *group) await(end uint64, flush flusher) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.durable.Load() >= end {
		return nil
	}
	defer g.leave()
	if g.busy() {
		if w := g.wait(end); w.served {
			return w.err
		}
	}
	return g.lead(flush)
}

func (g *group) busy() bool { return g.flushing || g.leaving > 0 }

// wait returns once the caller is served or may lead. It releases mu meanwhile.
func (g *group) wait(end uint64) *waiter {
	w := &waiter{end: end, begun: g.begun, wake: make(chan int, 1)}
	g.waiting = append(g.waiting, w)
	// A newcomer may have taken the lead that this one was woken for.
	for !w.served && g.busy() {
		g.mu.Unlock()
		cpu.AwaitTurn(<-w.wake)
		g.mu.Lock()
	}
	if !w.served {
		g.waiting = slices.DeleteFunc(g.waiting, func(other *waiter) bool { return other == w })
	}
	return w
}

// lead runs one flush, and wakes those whom it served. It releases mu meanwhile.
func (g *group) lead(flush flusher) error {
	end, err := g.run(flush)
	if err == nil {
		g.durable.Store(end)
	}
	g.waiting = slices.DeleteFunc(g.waiting, func(w *waiter) bool {
		// A flush may have failed before a waiter came, who is then owed a try of its own.
		if w.end > end || err != nil && w.begun == g.begun {
			return false
		}
		w.served, w.err = true, err
		nudge(w.wake, g.leaving)
		g.leaving++
		return true
	})
	return err
}

// run leaves the group ready for another leader, even if the device panics.
func (g *group) run(flush flusher) (end uint64, err error) {
	g.flushing = true
	g.begun++
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		g.flushing, g.leaving = false, 1
	}()
	return flush()
}

// leave has the last of those who were served wake the next leader.
func (g *group) leave() {
	g.leaving--
	if g.leaving == 0 && len(g.waiting) > 0 {
		nudge(g.waiting[0].wake, 0)
	}
}

// nudge wakes the goroutine that receives from c, at once or when it is next free.
func nudge[T any](c chan<- T, message T) {
	select {
	case c <- message:
	default:
	}
}
