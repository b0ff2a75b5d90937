package record

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Ref names an object: immutable bytes of any length, in as many consecutive records as they need.
type Ref struct {
	Number uint64
	Epoch  uint32
	Store  uint32
	Size   uint32
}

// ID returns the object's first record.
func (r Ref) ID() ID { return ID{Kind: Object, Store: r.Store, Epoch: r.Epoch, Number: r.Number} }

// IsZero reports whether the reference names nothing.
func (r Ref) IsZero() bool { return r.Epoch == 0 }

// Append appends the reference's stored form.
func (r Ref) Append(b []byte) []byte {
	return wire.Append(b, uint64(r.Store), uint64(r.Epoch), r.Number, uint64(r.Size))
}

// ReadRef reads what Ref.Append wrote.
func ReadRef(r *wire.Reader) Ref {
	return Ref{Store: uint32(r.Int(MaxStore)), Epoch: r.Uint32(), Number: r.Uint64(), Size: uint32(r.Int(math.MaxInt32))}
}

// Objects stores and reads objects. Any number of goroutines may read while one writes.
type Objects struct {
	dev   device.Device
	span  int // bytes of an object in each record
	reads atomic.Uint64

	queue *Queue
	next  ID
	buf   []byte
}

// NewObjects returns objects of span bytes a record, of which the first new one will be next.
func NewObjects(dev device.Device, span int, next ID) *Objects {
	return &Objects{dev: dev, span: span, queue: NewQueue(dev), next: next}
}

// Next returns the first record that no object has used.
func (o *Objects) Next() ID { return o.next }

// NewQueue returns a queue by which reads can be overlapped.
func (o *Objects) NewQueue() *Queue { return NewQueue(o.dev) }

// Reads counts the device reads so far.
func (o *Objects) Reads() uint64 { return o.reads.Load() }

// Extent returns the records that hold an object.
func (o *Objects) Extent(ref Ref) Extent {
	return Extent{First: ref.ID(), Count: uint32(max(1, (int(ref.Size)+o.span-1)/o.span))}
}

// Put starts to store a copy of body. The object exists once Wait has succeeded.
func (o *Objects) Put(body []byte) Ref {
	ref := Ref{Store: o.next.Store, Epoch: o.next.Epoch, Number: o.next.Number, Size: uint32(len(body))}
	for range o.Extent(ref).Count {
		n := min(len(body), o.span)
		o.buf = o.next.Wrap(o.buf[:0], body[:n])
		o.queue.Store(o.next, o.buf)
		o.next.Number++
		body = body[n:]
	}
	return ref
}

// Err reports early that Wait will fail.
func (o *Objects) Err() error { return o.queue.Err() }

// Wait waits for the objects put so far.
func (o *Objects) Wait() error { return o.queue.Wait() }

// Get returns an object's verified bytes, which are the caller's.
func (o *Objects) Get(ref Ref) ([]byte, error) {
	var body, buf []byte
	extent := o.Extent(ref)
	for i := range uint64(extent.Count) {
		id := extent.First.Plus(i)
		want := min(int(ref.Size)-len(body), o.span)
		o.reads.Add(1)
		var err error
		if buf, err = o.dev.Retrieve(id.Key(), slices.Grow(buf[:0], ChecksumSize+want)); err != nil {
			return nil, id.Needed(err)
		}
		part, err := id.Unwrap(buf)
		if err != nil {
			return nil, err
		}
		if len(part) != want {
			return nil, id.Damaged("has the wrong length")
		}
		if extent.Count == 1 {
			return part, nil
		}
		body = append(body, part...)
	}
	return body, nil
}
