package record

import (
	"iter"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/invariants"
)

// Objects stores and reads objects. Any number of goroutines may read, and restore, while one writes. Another that
// wants to write takes a [Objects.Draft].
type Objects struct {
	dev     device.Device
	span    int // bytes of an object in each record
	reads   *atomic.Uint64
	repairs *Repairs

	numbers *numbers
	queue   *Queue
	buf     []byte
	// isDraft is set if written lists the numbers that were taken. That is under the lock of numbers.
	isDraft bool
	written []Extent
}

// NewObjects returns objects of span bytes a record, of which the first new one will be next. They repair nothing
// until Heal is called.
func NewObjects(dev device.Device, span int, next ID) *Objects {
	return &Objects{dev: dev, span: span, reads: new(atomic.Uint64), numbers: &numbers{next: next}, queue: NewQueue(dev)}
}

// Heal has reads repair the damage that they meet. It is called before any read.
func (o *Objects) Heal(repairs *Repairs) { o.repairs = repairs }

// Peeking returns objects that only read, and repair nothing. They are for objects that another writer may be
// deleting just now, which a repair would bring back.
func (o *Objects) Peeking() *Objects {
	return &Objects{dev: o.dev, span: o.span, reads: o.reads, numbers: o.numbers}
}

// Next returns the first record that no object has used.
func (o *Objects) Next() ID {
	o.numbers.mu.Lock()
	defer o.numbers.mu.Unlock()
	return o.numbers.next
}

// NewQueue returns a queue by which reads can be overlapped.
func (o *Objects) NewQueue() *Queue { return NewQueue(o.dev) }

// Reads counts the device reads so far.
func (o *Objects) Reads() uint64 { return o.reads.Load() }

// Extent returns the records that hold an object's first copy.
func (o *Objects) Extent(ref Ref) Extent {
	return Extent{First: ref.ID(), Count: uint32(max(1, (int(ref.Size)+o.span-1)/o.span))}
}

// Extents returns the records of all the copies of some objects.
func (o *Objects) Extents(refs ...Ref) (extents []Extent) {
	for _, ref := range refs {
		extent := o.Extent(ref)
		extents = append(extents, extent)
		if ref.Class == Mirrored {
			extents = append(extents, Extent{First: extent.First.Copy(), Count: extent.Count})
		}
	}
	return extents
}

// Put starts to store a copy of body. The object exists once Wait has succeeded.
func (o *Objects) Put(body []byte) Ref { return o.put(Plain, body) }

// PutMirrored is Put of a Mirrored object.
func (o *Objects) PutMirrored(body []byte) Ref { return o.put(Mirrored, body) }

// PutApart is Put of an object that is kept Apart.
func (o *Objects) PutApart(body []byte) Ref { return o.put(Apart, body) }

func (o *Objects) put(class Class, body []byte) Ref {
	o.numbers.mu.Lock()
	ref := o.number(class, body)
	o.numbers.mu.Unlock()
	o.store(ref, body)
	return ref
}

func (o *Objects) store(ref Ref, body []byte) {
	for id, part := range o.parts(ref, body) {
		o.buf = id.Wrap(o.buf[:0], part)
		o.queue.Store(id, o.buf)
	}
}

// parts yields each record of each copy of an object, and what it holds.
func (o *Objects) parts(ref Ref, body []byte) iter.Seq2[ID, []byte] {
	return func(yield func(ID, []byte) bool) {
		for i := range int(o.Extent(ref).Count) {
			id, part := ref.ID().Plus(uint64(i)), body[i*o.span:min(len(body), (i+1)*o.span)]
			if !yield(id, part) || ref.Class == Mirrored && !yield(id.Copy(), part) {
				return
			}
		}
	}
}

// Err reports early that Wait will fail.
func (o *Objects) Err() error { return o.queue.Err() }

// Wait waits for the objects put so far.
func (o *Objects) Wait() error { return o.queue.Wait() }

// Get returns an object's verified bytes, which are the caller's. Where a mirrored one's first copy fails, it takes
// the second, and repairs the first.
func (o *Objects) Get(ref Ref) ([]byte, error) { return o.get(ref, false) }

// Prefetch starts to bring the first copies of objects within quick reach of Get, on a device that can.
func (o *Objects) Prefetch(refs ...Ref) {
	const mostParts = 1024 // a damaged size must not ask for much memory
	var ids []ID
	for _, ref := range refs {
		extent := o.Extent(ref)
		for i := range uint64(min(extent.Count, mostParts)) {
			ids = append(ids, extent.First.Plus(i))
		}
	}
	Prefetch(o.dev, ids)
}

// Scrub is Get that reads both copies, and repairs either.
func (o *Objects) Scrub(ref Ref) ([]byte, error) { return o.get(ref, true) }

func (o *Objects) get(ref Ref, scrub bool) (body []byte, err error) {
	extent := o.Extent(ref)
	if extent.Count > 1 {
		o.Prefetch(ref)
	}
	for i := range uint64(extent.Count) {
		id, size := extent.First.Plus(i), min(int(ref.Size)-len(body), o.span)
		var part []byte
		if ref.Class == Mirrored {
			read := func(id ID) ([]byte, error) { return o.readPart(id, size) }
			part, err = o.repairs.ReadMirrored(id, scrub, read)
		} else {
			part, err = o.readPart(id, size)
		}
		if err != nil || extent.Count == 1 {
			return part, err
		}
		body = append(body, part...)
	}
	return body, nil
}

func (o *Objects) readPart(id ID, size int) ([]byte, error) {
	o.reads.Add(1)
	value, err := id.On(o.dev).Retrieve(id.Key(), make([]byte, 0, ChecksumSize+size))
	if err != nil {
		return nil, id.Needed(err)
	}
	part, err := id.Unwrap(value)
	if err == nil && len(part) != size {
		return nil, id.Damaged("has the wrong length")
	}
	return part, err
}

// Restore writes again an object that cause says is damaged, with the bytes that it had. The caller sees to it that
// the object is not deleted meanwhile.
func (o *Objects) Restore(ref Ref, body []byte, cause error) {
	invariants.Assert(len(body) == int(ref.Size), "an object is restored with the bytes that it had")
	o.repairs.restore(o.parts(ref, body), cause)
}

// NoteRepair counts and logs damage that was got round without Restore.
func (o *Objects) NoteRepair(cause error) { o.repairs.Note(cause) }
