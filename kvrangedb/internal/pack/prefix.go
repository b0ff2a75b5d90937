package pack

import (
	"bytes"
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Neighbours in a cold pack often start alike. The pack then holds that prefix once, in an entry of its own, and the
// entries after it are *short*: they have only the rest of their keys. A short entry keeps the checksum of the whole
// one. So a reader that knows the key needs nothing else from the pack, and still verifies all of it.

const (
	// leastPrefix is the shortest that is worth sharing.
	leastPrefix = 8
	// A key of up to this length is never shortened: it would save a few bytes, and cost each read a copy.
	longestWhole = 16
)

// MayBeShort reports whether the entry for key in a pack can be short.
func MayBeShort(id record.ID, key []byte) bool {
	return id.Kind == record.Cold && len(key) > longestWhole
}

// IsShort reports whether a stored entry is.
func IsShort(stored []byte) bool { return len(stored) > kindOffset && stored[kindOffset]&isShort != 0 }

// WasShort reports whether the entry is stored short, so that a trim could not keep its length.
func (s *Survivor) WasShort() bool { return len(s.Raw) != int(s.From.Length) }

// AppendSharing is Append for a put into a cold pack, whose key starts with shared bytes that the next few keys have too.
func (w *Writer) AppendSharing(e *Entry, shared int) Pointer {
	if len(w.prefix) > 0 && bytes.HasPrefix(e.Key, w.prefix) && MayBeShort(w.id, e.Key) {
		if w.shorten(e, len(w.prefix)); w.fits(&w.short, 0) {
			return w.Append(&w.short, Put, false)
		}
		w.Seal()
	}
	if shared < leastPrefix || !MayBeShort(w.id, e.Key) {
		return w.Append(e, Put, false)
	}
	var prefix Entry
	prefix.Parse(AppendEntry(nil, setPrefix, 0, e.Key[:shared], nil, nil))
	if w.shorten(e, shared); !w.fits(&w.short, len(prefix.Raw)) {
		w.Seal()
	}
	if !w.fits(&w.short, len(prefix.Raw)) {
		return w.Append(e, Put, false)
	}
	w.copyIn(&prefix, prefix.storedKind(setPrefix, false))
	w.prefix = prefix.Key
	return w.Append(&w.short, Put, false)
}

// shorten sets w.short to e without the start of its key.
func (w *Writer) shorten(e *Entry, shared int) {
	raw := appendUnsummed(w.short.Raw[:0], e.Raw[kindOffset]|isShort, nil, e.Key[shared:], e.Value, e.Tag)
	binary.LittleEndian.PutUint32(raw, e.Checksum())
	w.short.Parse(raw)
}

// VerifyShort is Verify for a short entry that should be key's. It makes e the whole entry, in room if that suffices.
func (e *Entry) VerifyShort(room, stored []byte, p Pointer, key []byte) error {
	if !e.Parse(stored) || len(e.Raw) != len(stored) || len(e.Key) > len(key) ||
		!e.lengthen(room, key[:len(key)-len(e.Key)], salt(p.ID, p.Offset, stored[kindOffset])) {
		return p.ID.Damaged("has an entry that fails its checksum")
	}
	return nil
}

// lengthen makes a stored short entry whole and unsalted, and reports whether it is intact.
func (e *Entry) lengthen(room, prefix []byte, salt uint32) bool {
	whole := appendUnsummed(room[:0], e.Raw[kindOffset]&^isShort, prefix, e.Key, e.Value, e.Tag)
	copy(whole, e.Raw[:record.ChecksumSize])
	return e.Parse(whole) && e.verify(salt)
}

// reading turns the stored entries of a record, in order, into whole ones.
type reading struct{ prefix []byte }

// take verifies the entry that s has parsed, and fills in the rest of s. A prefix is intact and no write.
func (r *reading) take(s *Survivor) (intact, isWrite bool) {
	salt := salt(s.From.ID, s.From.Offset, s.Raw[kindOffset])
	if IsShort(s.Raw) {
		intact = s.lengthen(nil, r.prefix, salt)
	} else {
		intact = s.verify(salt)
	}
	if intact && s.Op() == setPrefix {
		r.prefix = s.Key
		return true, false
	}
	s.From.Away, s.From.Size = s.Op() == PutAway, s.Size()
	return intact, intact
}
