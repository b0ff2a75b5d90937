package record

import (
	"fmt"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// Queue overlaps one goroutine's commands as far as the device's queue is deep. On a device with no queue they run
// at once, in order.
type Queue struct {
	dev      device.Device
	slots    chan struct{} // nil if commands run at once
	inFlight sync.WaitGroup
	key      Key

	mu  sync.Mutex
	err error
}

// NewQueue returns an empty queue.
func NewQueue(dev device.Device) *Queue {
	q := &Queue{dev: dev}
	if depth := dev.Limits().QueueDepth; depth > 1 {
		q.slots = make(chan struct{}, depth)
	}
	return q
}

// Go runs command, unless an earlier one has failed.
func (q *Queue) Go(command func() error) {
	switch {
	case q.Err() != nil:
	case q.slots == nil:
		q.note(command())
	default:
		q.slots <- struct{}{}
		q.inFlight.Go(func() {
			q.note(command())
			<-q.slots
		})
	}
}

// Store stores a record. The caller keeps value.
func (q *Queue) Store(id ID, value []byte) {
	key := &q.key
	if q.slots != nil {
		key, value = new(Key), slices.Clone(value)
	}
	q.Go(func() error { return describe("write", id, id.On(q.dev).Store(id.Put(key), value)) })
}

// Delete deletes a record.
func (q *Queue) Delete(id ID) {
	q.Go(func() error { return describe("delete", id, id.On(q.dev).Delete(id.Key())) })
}

// Prefetch overlaps the reads of records that are about to be retrieved, on a device where a queue does not.
func Prefetch(dev device.Device, ids []ID) {
	stored, keys := make([]Key, len(ids)), make([][]byte, len(ids))
	for i, id := range ids {
		keys[i] = id.Put(&stored[i])
	}
	device.Prefetch(dev, keys, device.Plan{})
}

func describe(verb string, id ID, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %v: %w", verb, id, err)
}

func (q *Queue) note(err error) {
	if err == nil {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err == nil {
		q.err = err
	}
}

// Err returns the first failure since the last Wait.
func (q *Queue) Err() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err
}

// Wait waits for all commands and returns the first failure. The queue is then ready for more.
func (q *Queue) Wait() error {
	q.inFlight.Wait()
	err := q.err
	q.err = nil
	return err
}
