package pack

import (
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// A scan spends most of its time on the usual pointer and the usual entry. This file takes each in one piece, in a third
// of the time that the general code does. It judges nothing: whatever it declines is left to that code.

// ParseUsual sets p from an index entry that points into a pack of the device's first store. It reports false for any
// other entry, and may then have changed p.
func (p *Pointer) ParseUsual(e *index.Entry) bool {
	b := e.Payload
	head, at := shortNumber(b, 0)
	if e.Flags&^(index.Stale|index.WrittenBack) != index.Reference || head&headStore != 0 {
		return false
	}
	number, at := shortNumber(b, at)
	offset, at := shortNumber(b, at)
	length, at := shortNumber(b, at)
	var size uint32
	if head&headSize != 0 {
		size, at = shortNumber(b, at)
		if size-1 >= maxLength {
			return false
		}
	}
	p.ID.Number, p.ID.Epoch, p.ID.Store, p.ID.Kind = uint64(number), head>>headBits, 0, record.Log
	if head&headCold != 0 {
		p.ID.Kind = record.Cold
	}
	p.Offset, p.Length, p.Size, p.Away = offset, length, size, head&headAway != 0
	return at <= len(b) && length-1 < maxLength
}

// shortNumber reads a varint of up to four bytes. If there is none, next is past the end of b.
func shortNumber(b []byte, at int) (n uint32, next int) {
	for shift := uint(0); shift < 28 && uint(at) < uint(len(b)); shift += 7 {
		n |= uint32(b[at]&0x7F) << shift
		if b[at] < 0x80 {
			return n, at + 1
		}
		at++
	}
	return 0, len(b) + 1
}

// TakeUsual copies the entry that p names from an untrimmed record into raw, which has its length. If the copy is sound
// and has the given key, it leaves that unsalted, sets e to it and reports true.
func (e *Entry) TakeUsual(raw, stored []byte, p *Pointer, key []byte) bool {
	from := HeaderSize + int(p.Offset)
	if len(raw) < MinFraming || from+len(raw) > len(stored) || Form(stored[formOffset]) == Trimmed || IsShort(stored[from:]) {
		return false
	}
	copy(raw, stored[from:])
	sum, kind := record.Checksum(raw[bodyOffset:]), raw[kindOffset]
	keyLen, tag := shortNumber(raw, bodyOffset)
	valueLen, tag := shortNumber(raw, tag)
	keyAt := tag
	if kind&hasTag != 0 && tag < len(raw) {
		tag, keyAt = tag+1, tag+1+int(raw[tag])
	} else if kind&hasTag != 0 {
		return false
	}
	valueAt := keyAt + int(keyLen)
	if valueAt+int(valueLen) != len(raw) || string(raw[keyAt:valueAt]) != string(key) ||
		binary.LittleEndian.Uint32(raw)^salt(p.ID, p.Offset, kind) != sum {
		return false
	}
	binary.LittleEndian.PutUint32(raw, sum)
	e.Raw, e.Tag, e.Key, e.Value = raw, raw[tag:keyAt:keyAt], raw[keyAt:valueAt:valueAt], raw[valueAt:len(raw):len(raw)]
	e.Compressed = kind&isCompressed != 0
	return true
}
