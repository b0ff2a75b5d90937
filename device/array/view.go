package array

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
)

// share is the part of a View that falls to one member.
type share struct {
	member  device.Device
	keys    [][]byte
	indexes []int // of each key among the caller's
	plan    device.Plan
}

// reply carries the outcome of one read from a member's goroutine to the caller's.
type reply struct {
	index int
	value []byte
	err   error
}

var replyPool = sync.Pool{New: func() any { return new(reply) }}

// View gives each member its keys at once.
func (a *array) View(keys [][]byte, visit device.Visit) { a.ViewPlanned(keys, device.Plan{}, visit) }

// ViewPlanned implements device.Pager.
func (a *array) ViewPlanned(keys [][]byte, plan device.Plan, visit device.Visit) (waited bool) {
	a.meter.Reads.Add(uint64(len(keys)))
	var bytesRead uint64
	defer func() { a.meter.BytesRead.Add(bytesRead) }()

	shares := a.divide(keys, plan, visit)
	if len(shares) > 1 && a.limits.QueueDepth > 1 {
		bytesRead = viewInParallel(shares, min(len(keys), a.limits.QueueDepth), visit)
		return true
	}
	// These members need no goroutines to overlap their reads, and can lend their values straight to the caller.
	if len(shares) > 1 {
		prefetch(shares)
	}
	for _, s := range shares {
		memberWaited := device.ViewPlanned(s.member, s.keys, s.plan, func(i int, value []byte, err error) {
			bytesRead += uint64(len(value))
			visit(s.indexes[i], value, err)
		})
		waited = waited || memberWaited
	}
	return waited
}

// Is implements device.Pager.
func (a *array) Is(dev device.Device) bool { return dev == a }

// Prefetch implements device.Pager.
func (a *array) Prefetch(keys [][]byte, plan device.Plan) {
	prefetch(a.divide(keys, plan, func(int, []byte, error) {}))
}

func prefetch(shares []share) {
	for _, s := range shares {
		device.Prefetch(s.member, s.keys, s.plan)
	}
}

// divide returns the shares that are not empty, and visits the keys that go to no member.
func (a *array) divide(keys [][]byte, plan device.Plan, visit device.Visit) []share {
	shares := make([]share, len(a.members))
	for i, key := range keys {
		if err := a.checkRead(key); err != nil {
			visit(i, nil, err)
			continue
		}
		place := a.place(key)
		s := &shares[place]
		s.member, s.keys, s.indexes = a.members[place], append(s.keys, key), append(s.indexes, i)
		s.plan.Pass = device.Pass{Number: plan.Pass.Number, Records: plan.Pass.Records / int64(len(a.members))}
		if plan.Focus != nil {
			s.plan.Focus = append(s.plan.Focus, plan.Focus[i])
		}
		if plan.Lengths != nil {
			s.plan.Lengths = append(s.plan.Lengths, plan.Lengths[i])
		}
	}
	return slices.DeleteFunc(shares, func(s share) bool { return s.member == nil })
}

// viewInParallel copies each value, because a member guards a loan against a failing medium only on the goroutine
// that it was called on.
func viewInParallel(shares []share, window int, visit device.Visit) (bytesRead uint64) {
	replies := fanIn(shares, window, func(s share, replies chan<- *reply) {
		device.ViewPlanned(s.member, s.keys, s.plan, func(i int, value []byte, err error) {
			r := replyPool.Get().(*reply)
			*r = reply{s.indexes[i], append(r.value[:0], value...), err}
			replies <- r
		})
	})
	defer drain(replies)
	for r := range replies {
		if r.err != nil {
			visit(r.index, nil, r.err)
		} else {
			bytesRead += uint64(len(r.value))
			visit(r.index, r.value, nil)
		}
		replyPool.Put(r)
	}
	return bytesRead
}

// fanIn runs produce for each source, in parallel, and closes the channel after the last has returned.
func fanIn[Source, Item any](sources []Source, window int, produce func(Source, chan<- Item)) <-chan Item {
	items := make(chan Item, window)
	var running atomic.Int32
	running.Store(int32(len(sources)))
	for _, source := range sources {
		go func() {
			produce(source, items)
			if running.Add(-1) == 0 {
				close(items)
			}
		}()
	}
	return items
}

// drain waits for the producers of a fanIn whose consumer has stopped, even by a panic.
func drain[Item any](items <-chan Item) {
	for range items {
	}
}
