// Package values finds the value that an index entry stands for, reads it, and caches it.
//
// A value is in a pack, which the entry points at, or at its key's home, which needs no pointer. Whatever is handed
// out was first copied, then verified, then checked against the key that was asked for: the device's own memory may
// change under a reader, and a record may hold another key's value.
package values

import (
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Inline is set on an entry whose payload is a whole log entry, value and all, as a transaction's own writes are.
// No index stores it.
const Inline index.Flags = 0x80

// Location is what an index entry says of its value. For a direct one, the pointer has only a length.
type Location struct {
	pack.Pointer
	Tag []byte
}

// Locate decodes e's payload. The tag is part of that payload.
func Locate(e *index.Entry) (l Location) {
	switch {
	case e.Flags&index.Deleted != 0:
	case e.Flags&Inline != 0:
		var own pack.Entry
		own.Parse(e.Payload)
		l.Tag = own.Tag
	case e.Flags&index.Direct != 0:
		var length int
		length, l.Tag = pack.ParseHomePayload(e.Payload)
		l.Length = uint32(length)
	default:
		l.Tag = l.ParsePayload(e.Payload)
	}
	return l
}

// Weigh returns the bytes that e's value takes outside the index.
func Weigh(e *index.Entry) int64 { return int64(Locate(e).Length) }
