// Package values finds the value that an index entry stands for, reads it, and caches it.
//
// A value is in a pack, which the entry points at, at its key's home, which needs no pointer, or in the entry itself.
// Whatever is handed out was first copied, then verified, then checked against the key that was asked for: the device's own memory may
// change under a reader, and a record may hold another key's value.
package values

import (
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Uncommitted is set on an entry whose payload is a whole log entry, value and all, as a transaction's own writes are.
// No index stores it.
const Uncommitted index.Flags = 0x80

// Locate decodes e's payload.
func Locate(e *index.Entry) (r pack.Reference) {
	if e.Flags&Uncommitted == 0 {
		r.Parse(e)
		return r
	}
	var own pack.Entry
	own.Parse(e.Payload)
	return pack.Reference{Place: pack.InIndex, Tag: own.Tag, Value: own.Value}
}

// Weigh returns the bytes that e's value takes outside the index.
func Weigh(e *index.Entry) int64 { return int64(Locate(e).Length) }
