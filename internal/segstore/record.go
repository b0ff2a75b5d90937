package segstore

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// The largest key and value that the format holds.
const (
	MaxKey   = 255
	MaxValue = 4 << 20
)

// HeaderSize is what a record takes beside its key, its value and up to 3 bytes of padding.
const HeaderSize = 12

const (
	alignment = 4
	endSize   = HeaderSize

	// Lengths that stand for other kinds of record.
	endCode           = 0xFFFFFF // a tombstone, or with no key an end record
	lostCode          = 0xFFFFFE
	lostTombstoneCode = 0xFFFFFD
	// lengthFlag is set in the length of a value that is kept apart, and of a roster.
	lengthFlag = 0x800000
)

var le = binary.LittleEndian

type kind uint8

const (
	kindValue         kind = iota
	kindApart              // a value that has its sectors to itself
	kindTombstone          // the key was deleted
	kindLost               // stands in for a damaged record, with its hash in place of a key
	kindLostTombstone      // does that for a damaged tombstone
	kindFiller             // holds nothing
	kindRoster             // names the keys of earlier records
	kindEnd                // ends a segment
)

// What a filler is for.
const (
	fillerOverHole     = iota // it covers what a crash tore
	fillerToSector            // a record that is kept apart follows
	fillerAfterLastKey        // only the segment's last rosters and its end record follow
)

// position is a place in the log: a segment's number, then an offset in it.
type position uint64

func positionOf(number uint32, offset int) position { return position(number)<<32 | position(offset) }
func (p position) number() uint32                   { return uint32(p >> 32) }
func (p position) offset() int                      { return int(uint32(p)) }

// header has no more than four fields, so that the compiler keeps it in registers.
type header struct {
	kind             kind
	keyLen, valueLen int
	// aux is the checksum of a value or a roster, the number of the segment in which a tombstone was first written,
	// or what a filler is for.
	aux uint32
}

func recordSize(payload int) int { return (HeaderSize + payload + alignment - 1) &^ (alignment - 1) }

func (h header) payload() int { return h.keyLen + h.valueLen }
func (h header) size() int    { return recordSize(h.payload()) }

// live reports whether the table points at records of this kind.
func (h header) live() bool { return h.hasValue() || h.kind == kindLost }

func (h header) hasValue() bool { return h.kind == kindValue || h.kind == kindApart }
func (h header) apart() bool    { return h.kind == kindApart }

func (h header) deletes() bool { return h.kind == kindTombstone || h.kind == kindLostTombstone }

// hashed reports whether the record has a hash in place of its key.
func (h header) hashed() bool { return h.kind == kindLost || h.kind == kindLostTombstone }

func valueSum(value []byte) uint32 { return uint32(xxh3.Hash(value)) }

// headBuffer holds a header and its key.
type headBuffer [HeaderSize + MaxKey]byte

// encode returns the header and the key. The check depends on the store and the position, so that neither a record
// inside a value nor an old block of the disk can pass for a record.
func (h header) encode(buf *headBuffer, key []byte, seed uint64, at position) []byte {
	length := h.valueLen
	switch h.kind {
	case kindTombstone, kindEnd:
		length = endCode
	case kindLost:
		length = lostCode
	case kindLostTombstone:
		length = lostTombstoneCode
	case kindApart, kindRoster:
		length |= lengthFlag
	}
	b := buf[:HeaderSize+copy(buf[HeaderSize:], key)]
	le.PutUint32(b[4:], uint32(length)<<8|uint32(h.keyLen))
	le.PutUint32(b[8:], h.aux)
	le.PutUint32(b, uint32(xxh3.HashSeed(b[4:], seed^uint64(at))))
	return b
}

// decodeHeader reports whether b starts with a record that was written at this position. It checks all but the value.
func decodeHeader(b []byte, seed uint64, at position) (h header, ok bool) {
	if len(b) < HeaderSize {
		return h, false
	}
	word := le.Uint32(b[4:])
	h.keyLen, h.aux = int(word&0xFF), le.Uint32(b[8:])
	switch length := int(word >> 8); {
	case length <= MaxValue && h.keyLen > 0:
		h.valueLen = length
	case length <= MaxValue:
		h.kind, h.valueLen = kindFiller, length
	case length == endCode && h.keyLen > 0:
		h.kind = kindTombstone
	case length == endCode:
		h.kind = kindEnd
	case length == lostCode && h.keyLen == hashSize:
		h.kind = kindLost
	case length == lostTombstoneCode && h.keyLen == hashSize:
		h.kind = kindLostTombstone
	case length-lengthFlag > MaxValue || length < lengthFlag:
		return h, false
	case h.keyLen > 0:
		h.kind, h.valueLen = kindApart, length-lengthFlag
	default:
		h.kind, h.valueLen = kindRoster, length-lengthFlag
	}
	return h, h.size() <= len(b) && le.Uint32(b) == uint32(xxh3.HashSeed(b[4:HeaderSize+h.keyLen], seed^uint64(at)))
}

func (h header) key(record []byte) []byte { return record[HeaderSize : HeaderSize+h.keyLen] }

func (h header) value(record []byte) []byte {
	end := HeaderSize + h.payload()
	return record[HeaderSize+h.keyLen : end : end]
}
