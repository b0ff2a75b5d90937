package kvrangedb

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device/simkv"
)

// timeline is the simulator's scheduler. A seed runs in a bubble of testing/synctest, whose time moves on only when
// every goroutine is blocked. Each device command, and each pause of an actor, sleeps for a time that the seed gives.
// So one goroutine wakes at a time, in an order that the seed fixes, and runs until its next command.
//
// This time only orders events. The store has a clock of its own.
type timeline struct {
	seed uint64
	// running is set while more than one goroutine may send commands. Otherwise there is nothing to order.
	running  atomic.Bool
	inFlight atomic.Int32
	// overlapped counts the commands that were sent while another was in flight.
	overlapped atomic.Uint64
}

// set starts or stops the timeline, until restore is called.
func (l *timeline) set(running bool) (restore func()) {
	was := l.running.Swap(running)
	return func() { l.running.Store(was) }
}

// usualLatency is so long that two goroutines practically never wake in the same nanosecond.
const usualLatency = 1 << 33

// latency makes a time of random bits. Some are long enough for dozens of other commands to overtake.
func latency(bits uint64) time.Duration {
	longest := uint64(usualLatency)
	switch share := bits >> 56; {
	case share == 0:
		longest *= 256
	case share < 16:
		longest *= 16
	}
	return time.Duration(1 + bits%longest)
}

// await holds a command back until its turn. That does not depend on which of two goroutines got here first, and
// neither do the random bits that it returns, which are 0 if the timeline is stopped.
func (l *timeline) await(c simkv.Command, drive int) (bits uint64) {
	if !l.running.Load() {
		return 0
	}
	if l.inFlight.Add(1) > 1 {
		l.overlapped.Add(1)
	}
	defer l.inFlight.Add(-1)
	name := binary.LittleEndian.AppendUint64(make([]byte, 0, 32), uint64(time.Now().UnixNano()))
	name = append(append(name, byte(c.Op), byte(drive)), c.Key...)
	bits = xxh3.HashSeed(name, l.seed)
	time.Sleep(latency(bits))
	return bits
}

// inBubble runs a seed. It returns an error also if the store's goroutines wait for each other for good.
func inBubble(t *testing.T, run func() error) (err error) {
	// The runtime notes that a goroutine waits when it collects garbage, and tells of that from a minute later on.
	defer time.AfterFunc(15*time.Second, runtime.GC).Stop()
	defer time.AfterFunc(90*time.Second, panicIfStuckOnAMutex).Stop()
	defer func() {
		if deadlock := recover(); deadlock != nil {
			err = fmt.Errorf("%v\n%s", deadlock, allStacks())
		}
	}()
	synctest.Test(t, func(*testing.T) { err = run() })
	return err
}

func allStacks() []byte {
	stacks := make([]byte, 1<<20)
	return stacks[:runtime.Stack(stacks, true)]
}

// panicIfStuckOnAMutex explains the one way in which a bubble's time can stop, rather than let the test hang.
func panicIfStuckOnAMutex() {
	for stack := range bytes.SplitSeq(allStacks(), []byte("\n\n")) {
		state, _, _ := bytes.Cut(stack, []byte("\n"))
		simulated, forLong := bytes.Contains(state, []byte("synctest")), bytes.Contains(state, []byte("minutes"))
		if simulated && forLong && bytes.Contains(state, []byte("Mutex.")) {
			panic("a lock that is held across a device command must be a cpu.LongMutex:\n" + string(stack))
		}
	}
}
