package record

import (
	"math"

	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Class says how an object is kept.
type Class uint8

const (
	// Plain is one copy.
	Plain Class = iota
	// Mirrored is two, which no one fault takes together.
	Mirrored
	// Apart is one, which is kept as a second copy is: away from all plain objects.
	Apart
)

// Ref names an object: immutable bytes of any length, in as many consecutive records as they need.
type Ref struct {
	Number uint64
	Epoch  uint32
	Store  uint32
	Size   uint32
	Class  Class
}

// ID returns the object's first record.
func (r Ref) ID() ID {
	id := ID{Kind: Object, Store: r.Store, Epoch: r.Epoch, Number: r.Number}
	if r.Class == Apart {
		return id.Copy()
	}
	return id
}

// IsZero reports whether the reference names nothing.
func (r Ref) IsZero() bool { return r.Epoch == 0 }

// The class is stored above the store's number.
const classShift = 24

// Append appends the reference's stored form.
func (r Ref) Append(b []byte) []byte {
	return wire.Append(b, uint64(r.Class)<<classShift|uint64(r.Store), uint64(r.Epoch), r.Number, uint64(r.Size))
}

// ReadRef reads what Ref.Append wrote.
func ReadRef(r *wire.Reader) Ref {
	first := uint32(r.Int(int(Apart)<<classShift | MaxStore))
	return Ref{
		Class: Class(first >> classShift), Store: first & MaxStore,
		Epoch: r.Uint32(), Number: r.Uint64(), Size: uint32(r.Int(math.MaxInt32)),
	}
}
