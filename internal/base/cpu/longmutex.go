package cpu

import (
	"slices"
	"sync"
	"time"

	"github.com/kvrangedb/kvr/internal/base/invariants"
)

// LongMutex is a lock for sections that wait for a device. Callers get it in the order in which they asked. The zero
// value is unlocked.
//
// Its waiters count as blocked in a bubble of testing/synctest, and those of a sync.Mutex do not. The crash simulator
// can only hold a device command back while others run if every lock held across that command is of this kind.
type LongMutex struct {
	mu      sync.Mutex
	held    bool
	waiters []chan struct{}
}

// Lock takes m.
func (m *LongMutex) Lock() {
	m.mu.Lock()
	if !m.held {
		m.held = true
		m.mu.Unlock()
		return
	}
	turn := make(chan struct{})
	m.waiters = append(m.waiters, turn)
	m.mu.Unlock()
	if !invariants.Enabled {
		<-turn
		return
	}
	// In a bubble the sleep lasts until the last holder has blocked, so that the two do not race and a seed repeats. Its
	// length differs between waiters, since a holder may release several locks at once.
	const mostNanoseconds = 997
	began := time.Now()
	<-turn
	time.Sleep(1 + time.Since(began)%mostNanoseconds)
}

// TryLock takes m if it is free, and reports whether it did.
func (m *LongMutex) TryLock() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	wasFree := !m.held
	m.held = true
	return wasFree
}

// Unlock hands m to the caller that has waited longest, if there is one.
func (m *LongMutex) Unlock() {
	m.mu.Lock()
	defer m.mu.Unlock()
	invariants.Assert(m.held, "only a lock that is held is released")
	if len(m.waiters) == 0 {
		m.held = false
		return
	}
	close(m.waiters[0])
	m.waiters = slices.Delete(m.waiters, 0, 1)
}
