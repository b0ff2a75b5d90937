package pack

import "github.com/kvrangedb/kvr/internal/base/record"

// Sealed is a record that takes no more entries. Its header is not filled in yet.
type Sealed struct {
	ID    record.ID
	Form  Form
	Value []byte
	// Live is how much of its payload is entries that hold a value.
	Live int
}

// Sink takes a writer's records.
type Sink interface {
	// Open returns a buffer of at least size bytes for the next record.
	Open(id record.ID, size int) []byte
	// Seal ends the record that was opened last.
	Seal(Sealed)
}

// Writer fills consecutive records with entries. It is for one goroutine at a time.
type Writer struct {
	layout Layout
	sink   Sink
	// The open record, if buf is not nil, and else the next one.
	id  record.ID
	buf []byte
	// Of the open record: its payload, the keys and values in that, and the entries with a value.
	used, weight, live int
	// prefix is the one that the open record's next entry may share, and short the entry that was shortened last.
	prefix []byte
	short  Entry
}

// NewWriter returns a writer whose first record is first.
func NewWriter(layout Layout, first record.ID, sink Sink) *Writer {
	return &Writer{layout: layout, sink: sink, id: first}
}

// SharedPayload is the most payload in a record of several entries. Framing comes on top of the pack size.
func (l Layout) SharedPayload() int { return min(2*l.PackSize, l.Span) }

// IsOpen reports whether a record has entries and is not sealed.
func (w *Writer) IsOpen() bool { return w.buf != nil }

// End returns the first record that holds nothing yet.
func (w *Writer) End() record.ID {
	if w.buf != nil {
		return w.id.Plus(1)
	}
	return w.id
}

// Append stores an unsalted entry as op.
func (w *Writer) Append(e *Entry, op Op, endsCommit bool) Pointer {
	weight, room := len(e.Key)+len(e.Value), w.layout.SharedPayload()
	if !w.fits(e, 0) {
		w.Seal()
	}
	p := Pointer{ID: w.id, Offset: uint32(w.used), Length: uint32(len(e.Raw)), Size: e.Size(), Away: op == PutAway}
	kind, hasValue := e.storedKind(op, endsCommit), op == Put || op == PutAway
	if e == &w.short {
		kind |= isShort
	}
	if weight > w.layout.PackSize || len(e.Raw) > room {
		w.appendAlone(e.Raw, kind, hasValue)
		return p
	}
	w.copyIn(e, kind)
	w.weight += weight
	if hasValue {
		w.live += len(e.Raw)
	}
	return p
}

// fits reports whether the open record has room for e, and for some more bytes.
func (w *Writer) fits(e *Entry, more int) bool {
	return w.weight+len(e.Key)+len(e.Value) <= w.layout.PackSize && w.used+more+len(e.Raw) <= w.layout.SharedPayload()
}

func (w *Writer) copyIn(e *Entry, kind byte) {
	if w.buf == nil {
		w.buf = w.sink.Open(w.id, HeaderSize+w.layout.SharedPayload())
	}
	slot := w.buf[HeaderSize+w.used:]
	copy(slot, e.Raw)
	place(slot, kind, salt(w.id, uint32(w.used), kind))
	w.used += len(e.Raw)
}

// appendAlone gives an entry as many records of its own as it needs.
func (w *Writer) appendAlone(raw []byte, kind byte, hasValue bool) {
	for form := Plain; len(raw) > 0; form = Continued {
		n := min(len(raw), w.layout.Span)
		sealed := Sealed{ID: w.id, Form: form, Value: w.sink.Open(w.id, HeaderSize+n)[:HeaderSize+n]}
		copy(sealed.Value[HeaderSize:], raw)
		if form == Plain {
			place(sealed.Value[HeaderSize:], kind, salt(w.id, 0, kind))
		}
		if hasValue {
			sealed.Live = n
		}
		w.sink.Seal(sealed)
		w.id.Number++
		raw = raw[n:]
	}
}

// Seal ends the open record, if there is one.
func (w *Writer) Seal() {
	if w.buf != nil {
		w.sink.Seal(Sealed{w.id, Plain, w.buf[:HeaderSize+w.used], w.live})
		w.id.Number++
		w.buf, w.prefix, w.used, w.weight, w.live = nil, nil, 0, 0, 0
	}
}
