package record

import "sync"

// numbers hands out the numbers of new objects, to all who write them.
type numbers struct {
	mu   sync.Mutex
	next ID
}

// number names a new object. It needs the lock of numbers.
func (o *Objects) number(class Class, body []byte) Ref {
	first := o.numbers.next
	ref := Ref{Class: class, Store: first.Store, Epoch: first.Epoch, Number: first.Number, Size: uint32(len(body))}
	count := o.Extent(ref).Count
	o.numbers.next.Number += uint64(count)
	if !o.isDraft {
		return ref
	}
	if n := len(o.written); n > 0 && o.written[n-1].End() == first {
		o.written[n-1].Count += count
	} else {
		o.written = append(o.written, Extent{First: first, Count: count})
	}
	return ref
}

// Draft returns objects through which one more goroutine can write, and which list what it has written.
func (o *Objects) Draft() *Objects {
	return &Objects{
		dev: o.dev, span: o.span, reads: o.reads, repairs: o.repairs, numbers: o.numbers, queue: NewQueue(o.dev), isDraft: true,
	}
}

// Written returns the records that a draft has stored, or tried to, and all that may be their second copies.
func (o *Objects) Written() []Extent {
	o.numbers.mu.Lock()
	defer o.numbers.mu.Unlock()
	return o.appendWritten(nil)
}

func (o *Objects) appendWritten(extents []Extent) []Extent {
	for _, extent := range o.written {
		extents = append(extents, extent, Extent{First: extent.First.Copy(), Count: extent.Count})
	}
	return extents
}

// PutListing is PutMirrored of an object that lists what some drafts have written. They may be writing just now: each
// of their objects is either in the list, or has a higher number than the listing.
func (o *Objects) PutListing(drafts []*Objects, encode func(written []Extent) []byte) Ref {
	o.numbers.mu.Lock()
	var written []Extent
	for _, draft := range drafts {
		written = draft.appendWritten(written)
	}
	body := encode(written)
	ref := o.number(Mirrored, body)
	o.numbers.mu.Unlock()
	o.store(ref, body)
	return ref
}
