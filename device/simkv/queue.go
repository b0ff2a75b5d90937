package simkv

import (
	"sync"
	"time"

	"github.com/kvrangedb/kvr/device"
)

const (
	ratedSize    = 4096     // the value size at which a pace is given
	listPageSize = 32 << 10 // KV API: the keys that one command of a listing returns
)

// timing is a drive's speed. Commands pass one at a time through a stage that sets the rate, and then wait out the
// rest of their latency side by side. So latency is flat until the drive is saturated, and then grows with the queue.
type timing struct{ read, write pace }

// pace is the speed of one kind of command.
type pace struct {
	perSecond float64       // commands of ratedSize
	fixed     float64       // the part of such a command's cost that does not depend on its size
	bandwidth float64       // bytes a second, which bounds large commands
	latency   time.Duration // of a command of ratedSize on an idle drive
}

// cost returns how long a command holds the stage, and how long it then has left, in seconds.
func (p *pace) cost(size int) (stage, rest float64) {
	stage = max((p.fixed+(1-p.fixed)*float64(size)/ratedSize)/p.perSecond, float64(size)/p.bandwidth)
	return stage, p.latency.Seconds() - 1/p.perSecond
}

// queue is a simulated drive's commands in flight. A nil queue is a device that does its work at once.
type queue struct {
	timing   *timing // nil for none
	slowdown float64

	mu             sync.Mutex
	busyUntil      instant
	busy           time.Duration
	inFlight, peak int
}

func newQueue(p *profile, slowdown float64) *queue {
	if p.timing == nil && p.limits.QueueDepth == 1 {
		return nil
	}
	if slowdown == 0 {
		slowdown = 1
	}
	return &queue{timing: p.timing, slowdown: slowdown}
}

// add changes the number of commands in flight.
func (q *queue) add(n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.inFlight += n
	q.peak = max(q.peak, q.inFlight)
}

// schedule returns when a command that reaches the drive at the given time is complete.
func (q *queue) schedule(op Op, size int, arrival instant) instant {
	if q.timing == nil {
		return 0
	}
	p := &q.timing.write
	if op == OpRetrieve || op == OpExist || op == OpList {
		p = &q.timing.read
	}
	stage, rest := p.cost(size)
	scale := q.slowdown * float64(time.Second)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.busy += time.Duration(stage * scale)
	q.busyUntil = max(q.busyUntil, arrival) + time.Duration(stage*scale)
	return q.busyUntil + time.Duration(rest*scale)
}

// enter puts a command in flight, and returns its arrival for leave.
func (q *queue) enter() instant {
	if q == nil {
		return 0
	}
	q.add(1)
	return now()
}

// leave waits until the command is complete. The host's own work on it counts towards that time.
func (q *queue) leave(op Op, size int, arrival instant) {
	if q != nil {
		clock.sleepUntil(q.schedule(op, size, arrival))
		q.add(-1)
	}
}

// PeakInFlight returns the most commands that were in flight at once since the last call. A View has as many in
// flight as [device.Limits.QueueDepth] allows, and a command is in flight while its hook runs. A device with no
// timing and a queue depth of 1 keeps no count, and returns 0.
func (d *Device) PeakInFlight() int {
	q := d.queue
	if q == nil {
		return 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	peak := q.peak
	q.peak = q.inFlight
	return peak
}

// BusyTime returns how long the commands so far have kept the drive from others. A saturated drive gains a second of it
// each second. It is 0 for a device with no timing.
func (d *Device) BusyTime() time.Duration {
	q := d.queue
	if q == nil {
		return 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.busy
}

// pendingRead is a read of a View that is in flight.
type pendingRead struct {
	value []byte
	err   error
	done  instant
}

var viewWindows = sync.Pool{New: func() any { return new([]pendingRead) }}

// viewQueued is View one command at a time, with up to a queue's depth of them in flight.
func (d *Device) viewQueued(keys [][]byte, visit device.Visit) {
	depth := min(d.limits.QueueDepth, len(keys))
	pooled := viewWindows.Get().(*[]pendingRead)
	defer viewWindows.Put(pooled)
	*pooled = append(*pooled, make([]pendingRead, max(0, depth-len(*pooled)))...)
	window := *pooled
	for i := range len(keys) + depth {
		if oldest := i - depth; oldest >= 0 {
			r := &window[oldest%depth]
			if d.queue != nil {
				clock.sleepUntil(r.done)
				d.queue.add(-1)
			}
			if r.err != nil {
				visit(oldest, nil, r.err)
			} else {
				visit(oldest, r.value, nil)
			}
		}
		if i < len(keys) {
			r, arrival := &window[i%depth], d.queue.enter()
			r.value, r.err = d.retrieve(keys[i], r.value[:0])
			if d.queue != nil {
				r.done = d.queue.schedule(OpRetrieve, len(r.value), arrival)
			}
		}
	}
}
