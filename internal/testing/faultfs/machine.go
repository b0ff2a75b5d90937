package faultfs

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"strings"
	"syscall"
)

// ErrDown is the result of every call from the moment that a [Machine] goes down.
var ErrDown = errors.New("faultfs: the machine is down")

// Machine is a disk whose faults, and the moment of whose crash, are drawn from a seed. Only one goroutine at a time
// may use it and its disk.
type Machine struct {
	*Disk
	// Ignore, if set, picks calls that report success and do nothing: see [ErrIgnore].
	Ignore func(op Op, name string) bool

	rand      *rand.Rand
	countdown int // the changes left before it goes down, or -1
	faultRate float64
	down      bool
}

// NewMachine returns one that is up, and has no faults.
func NewMachine(seed uint64) *Machine {
	m := &Machine{Disk: New(seed), rand: rand.New(rand.NewPCG(seed, 1)), countdown: -1}
	m.SetHook(m.decide)
	return m
}

// Arm has the machine go down after so many calls that change the disk, or with -1 never. Until then each call fails
// with the given chance, and a sync with several times that, since so much depends on those.
func (m *Machine) Arm(countdown int, faultRate float64) {
	m.countdown, m.faultRate, m.down = countdown, faultRate, false
}

// Down reports whether the countdown has run out.
func (m *Machine) Down() bool { return m.down }

const syncFaultFactor = 4

func (m *Machine) decide(op Op, name string) error {
	if m.countdown > 0 && op != Read {
		m.countdown--
	}
	m.down = m.down || m.countdown == 0
	rate := m.faultRate
	if op == SyncFile {
		rate *= syncFaultFactor
	}
	switch {
	case m.down:
		return ErrDown
	case m.Ignore != nil && m.Ignore(op, name):
		return ErrIgnore
	case rate == 0 || m.rand.Float64() >= rate:
		return nil
	case op != Read && m.rand.IntN(4) == 0:
		return syscall.ENOSPC
	}
	return syscall.EIO
}

// Weather changes, now and then, what lasts for a while: pages that cannot be read, and a disk that others have filled.
// It does nothing unless calls may fail.
func (m *Machine) Weather() {
	if m.faultRate == 0 {
		return
	}
	switch n := m.rand.IntN(100); {
	case n < 2:
		m.FailReads([]float64{0.1, 0.5, 1}[m.rand.IntN(3)])
	case n < 3:
		m.SetRoom(m.rand.Int64N(8 << 10))
	case n < 9:
		m.FailReads(0)
		m.SetRoom(Roomy)
	}
}

// Restart ends the process, and often cuts the power or empties the cache too. The machine is then up, with no faults.
func (m *Machine) Restart() {
	m.Arm(-1, 0)
	m.FailReads(0)
	m.SetRoom(Roomy)
	switch n := m.rand.IntN(10); {
	case n < 6:
		m.CutPower()
	case n < 7:
		m.Kill()
		m.Evict()
	default:
		m.Kill()
	}
}

// CalledFrom reports whether a function whose name has the given ending is on the caller's stack.
func CalledFrom(function string) bool {
	callers := make([]uintptr, 32)
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers)])
	for more := true; more; {
		var frame runtime.Frame
		if frame, more = frames.Next(); strings.HasSuffix(frame.Function, function) {
			return true
		}
	}
	return false
}
