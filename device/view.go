package device

import "sync"

// Visit receives the outcome of reading keys[i]. The value is read-only, and valid until Visit returns.
// It must not use the device.
type Visit func(i int, value []byte, err error)

// Viewer is a device that can take many reads at once, and lend out the values without a copy.
type Viewer interface {
	// View reads all keys, overlapped in time, and calls visit for each, in any order, on the caller's goroutine.
	// If the medium fails under a value that is on loan, visit is cut short and called again with the error.
	View(keys [][]byte, visit Visit)
}

// View is [Viewer.View] on any device. One that is no Viewer gets as many Retrieve calls at a time as its queue is deep.
func View(dev Device, keys [][]byte, visit Visit) {
	if viewer, ok := dev.(Viewer); ok {
		viewer.View(keys, visit)
		return
	}
	depth := min(dev.Limits().QueueDepth, len(keys))
	if depth <= 1 {
		for i, key := range keys {
			retrieve(dev, i, key).deliver(visit)
		}
		return
	}
	replies := make(chan reply, depth)
	submit := func(i int) { replies <- retrieve(dev, i, keys[i]) }
	for i := range depth {
		go submit(i)
	}
	for done := range keys {
		r := <-replies
		if next := done + depth; next < len(keys) {
			go submit(next)
		}
		r.deliver(visit)
	}
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

type reply struct {
	i   int
	buf *[]byte
	err error
}

func retrieve(dev Device, i int, key []byte) reply {
	buf := buffers.Get().(*[]byte)
	value, err := dev.Retrieve(key, (*buf)[:0])
	if err == nil {
		*buf = value
	}
	return reply{i, buf, err}
}

func (r reply) deliver(visit Visit) {
	if r.err != nil {
		visit(r.i, nil, r.err)
	} else {
		visit(r.i, *r.buf, nil)
	}
	buffers.Put(r.buf)
}
