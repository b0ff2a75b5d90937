package cpu

import (
	"sync"
	"sync/atomic"
)

// Mutex is a lock for sections that mostly take less time than putting a goroutine to sleep. The zero value is unlocked.
//
// With more goroutines than processors, sync.Mutex never spins, and once a waiter has slept for a millisecond it hands
// the lock to sleepers in turn. Then nearly every caller sleeps. This one spins first, and goes to whoever is running.
type Mutex struct {
	state atomic.Uint32

	sleep sync.Mutex
	woken sync.Cond
}

const (
	unlocked = iota
	locked
	// contended is locked, with goroutines that may be asleep.
	contended
)

// spins takes some microseconds.
const spins = 4000

// Lock takes m.
func (m *Mutex) Lock() {
	if !m.state.CompareAndSwap(unlocked, locked) {
		m.wait()
	}
}

// TryLock takes m if it is free, and reports whether it did.
func (m *Mutex) TryLock() bool { return m.state.CompareAndSwap(unlocked, locked) }

func (m *Mutex) wait() {
	// One that has slept cannot tell whether others still do, so it takes the lock as contended.
	for as := uint32(locked); !m.spin(as) && !m.sleepUnlessFree(); as = contended {
	}
}

func (m *Mutex) spin(as uint32) (taken bool) {
	for range spins {
		if m.state.Load() == unlocked && m.state.CompareAndSwap(unlocked, as) {
			return true
		}
	}
	return false
}

func (m *Mutex) sleepUnlessFree() (taken bool) {
	m.sleep.Lock()
	defer m.sleep.Unlock()
	if m.woken.L == nil {
		m.woken.L = &m.sleep
	}
	if m.state.Swap(contended) == unlocked {
		return true
	}
	m.woken.Wait()
	return false
}

// Unlock releases m.
func (m *Mutex) Unlock() {
	if m.state.Swap(unlocked) == contended {
		m.wake()
	}
}

func (m *Mutex) wake() {
	m.sleep.Lock()
	defer m.sleep.Unlock()
	m.woken.Signal()
}
