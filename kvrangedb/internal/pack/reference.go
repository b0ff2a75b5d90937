package pack

import (
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Pointer names an entry. The offset is the one that it was written at, which a trim preserves.
type Pointer struct {
	ID             record.ID
	Offset, Length uint32
	// Size is the length of a compressed value once it is expanded. It is 0 for any other.
	Size uint32
	// Away is set if the value belongs at its home.
	Away bool
}

// Place is where a value is.
type Place uint8

// The places.
const (
	// Nowhere is the place of a tombstone, and of a payload that is malformed.
	Nowhere Place = iota
	InPack
	AtHome
	InIndex
)

// Reference is what an index entry says of its value.
type Reference struct {
	Place Place
	// Of a value at home it has only the length and the size, and of one in the index nothing.
	Pointer
	Tag []byte
	// Value is set for one in the index.
	Value []byte
}

const (
	// MaxPayload is the most that an index payload adds to its tag, or to its tag and a value in the index.
	MaxPayload = 6 + 4 + 10 + 3 + 4 + 4
	// LayoutFlags is the flags that say how a payload is laid out.
	LayoutFlags = index.Direct | index.Reference | index.Inline
)

// The low bits of a pointer's first number. Above them is the epoch; format 1 has only two, and the store above them.
const (
	headCold = 1 << iota
	headAway
	headSize
	headStore
	headBits = iota

	format1HeadBits = 2
)

// Append appends the index payload, and returns the layout flags that go with it.
func (r *Reference) Append(b []byte) ([]byte, index.Flags) {
	switch {
	case r.Place == InIndex && len(r.Tag) == 0:
		return append(b, r.Value...), index.Inline
	case r.Place == InIndex:
		return append(append(append(b, byte(len(r.Tag))), r.Tag...), r.Value...), index.Inline | index.Reference
	case r.Place == AtHome && r.Size == 0:
		return append(appendNumber(b, r.Length), r.Tag...), index.Direct
	case r.Place == AtHome:
		return append(appendNumber(appendNumber(b, r.Length), r.Size), r.Tag...), index.Direct | index.Reference
	}
	return append(r.appendPointer(b), r.Tag...), index.Reference
}

func appendNumber(b []byte, n uint32) []byte { return binary.AppendUvarint(b, uint64(n)) }

func (p *Pointer) appendPointer(b []byte) []byte {
	head := uint64(p.ID.Epoch) << headBits
	if p.ID.Kind == record.Cold {
		head |= headCold
	}
	if p.Away {
		head |= headAway
	}
	if p.Size != 0 {
		head |= headSize
	}
	if p.ID.Store != 0 {
		head |= headStore
	}
	b = binary.AppendUvarint(b, head)
	if p.ID.Store != 0 {
		b = appendNumber(b, p.ID.Store)
	}
	b = appendNumber(appendNumber(binary.AppendUvarint(b, p.ID.Number), p.Offset), p.Length)
	if p.Size != 0 {
		b = appendNumber(b, p.Size)
	}
	return b
}

// Put makes e refer to the value, with a payload that it appends to b. It returns b.
func (r *Reference) Put(e *index.Entry, b []byte) []byte {
	longer, flags := r.Append(b)
	e.Payload, e.Flags = longer[len(b):], e.Flags&^LayoutFlags|flags
	return longer
}

// Parse sets r from an index entry. Its slices are part of the payload.
func (r *Reference) Parse(e *index.Entry) {
	*r = Reference{}
	in := numbers{rest: e.Payload}
	switch e.Flags & (LayoutFlags | index.Deleted) {
	case index.Reference:
		head := in.next()
		if head&headStore != 0 {
			r.ID.Store = uint32(in.next()) & record.MaxStore
		}
		r.ID.Epoch = uint32(head >> headBits)
		r.readPlace(head, &in)
		if head&headSize != 0 {
			r.Size = in.length()
		}
	case 0:
		head := in.next()
		r.ID.Store, r.ID.Epoch = uint32(head>>format1HeadBits)&record.MaxStore, uint32(in.next())
		r.readPlace(head, &in)
	case index.Direct:
		r.Place, r.Length = AtHome, in.length()
	case index.Direct | index.Reference:
		r.Place, r.Length, r.Size = AtHome, in.length(), in.length()
	case index.Inline:
		r.Place, r.Value = InIndex, e.Payload
		return
	case index.Inline | index.Reference:
		if tagSize := in.next(); !in.malformed && tagSize <= uint64(len(in.rest)) {
			r.Place, r.Tag, r.Value = InIndex, in.rest[:tagSize:tagSize], in.rest[tagSize:]
		}
		return
	default:
		return
	}
	r.Tag = in.rest
	if in.malformed {
		*r = Reference{}
	}
}

func (r *Reference) readPlace(head uint64, in *numbers) {
	r.Place, r.ID.Kind, r.Away = InPack, record.Log, head&headAway != 0
	if head&headCold != 0 {
		r.ID.Kind = record.Cold
	}
	r.ID.Number, r.Offset, r.Length = in.next(), uint32(in.next()), in.length()
}

// numbers reads varints. Every value of a scan goes through it, so it is leaner than wire.Reader.
type numbers struct {
	rest      []byte
	malformed bool
}

func (in *numbers) next() (n uint64) {
	for i, b := range in.rest {
		n |= uint64(b&0x7F) << (7 * uint(i) & 63)
		if b < 0x80 {
			in.rest = in.rest[i+1:]
			return n
		}
	}
	in.malformed = true
	return 0
}

// length reads a length that an entry can have.
func (in *numbers) length() uint32 {
	n := in.next()
	in.malformed = in.malformed || n-1 >= maxLength
	return uint32(n)
}
