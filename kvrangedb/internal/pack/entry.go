// Package pack is the format of the records that hold values: packs of entries, and homes.
package pack

import (
	"encoding/binary"
	"math/bits"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Op is what an entry does.
type Op uint8

// The operations. Their values are part of the format.
const (
	// Put holds a value that stays packed.
	Put Op = 1 + iota
	// PutAway holds a value that belongs at its home, and could not go there at once.
	PutAway
	// PutHome says that a value went home. Its own value is the home's ticket and the length of the entry there.
	PutHome
	// Delete has no value.
	Delete
	// DeleteRange has the start as its key, and the end, or nothing if there is none, as its value.
	DeleteRange
	// PutInline holds a value that the index takes in. The entry is garbage from then on.
	PutInline
	// setPrefix is no write. Its key is the start of the keys of the short entries after it.
	setPrefix
)

const (
	// MaxInline is the longest value that the index takes in. A memtable's payloads have under 256 bytes.
	MaxInline = 200
	// InlineBelow is the length below which a value is about as small as a pointer to it.
	InlineBelow = 17
)

// The bits of an entry's kind byte.
const (
	opMask       = 0x07
	hasTag       = 0x08
	isShort      = 0x10 // only in a stored entry
	hintPos      = 4    // two bits that only a batch uses
	isCompressed = 0x40
	endsIt       = 0x80
)

const (
	kindOffset = record.ChecksumSize
	bodyOffset = kindOffset + 1
	// MinFraming is the least that an entry adds to its key, value and tag.
	MinFraming = bodyOffset + 2
	// maxLength is above every valid entry, and stops a damaged one from asking for much memory.
	maxLength = 65 << 20
)

// Entry is one operation, parsed. Its slices point into Raw.
//
//	entry = checksum (u32) | kind (u8) | key length | value length | [tag length (u8) | tag] | key | value
//
// The checksum covers all after the kind byte. In a stored entry it is salted with the kind and the place, so an
// entry can be moved, or change its kind, without being summed again.
type Entry struct {
	Raw             []byte
	Tag, Key, Value []byte
	// Compressed is set if Value is in the form of package codec, which starts with the size.
	Compressed bool
}

// AppendEntry appends an unsalted entry. The hint, below 4, is the caller's and is not stored.
func AppendEntry(b []byte, op Op, hint uint8, key, value, tag []byte) []byte {
	return appendEntry(b, byte(op)|hint<<hintPos, key, value, tag)
}

// AppendCompressed appends an unsalted entry like e, with a compressed value.
func (e *Entry) AppendCompressed(b, value []byte) []byte {
	return appendEntry(b, e.Raw[kindOffset]|isCompressed, e.Key, value, e.Tag)
}

func appendEntry(b []byte, kind byte, key, value, tag []byte) []byte {
	start := len(b)
	b = appendUnsummed(b, kind, nil, key, value, tag)
	binary.LittleEndian.PutUint32(b[start:], record.Checksum(b[start+bodyOffset:]))
	return b
}

// appendUnsummed leaves the checksum 0. The key is in two parts.
func appendUnsummed(b []byte, kind byte, prefix, key, value, tag []byte) []byte {
	if len(tag) > 0 {
		kind |= hasTag
	}
	b = binary.AppendUvarint(append(b, 0, 0, 0, 0, kind), uint64(len(prefix)+len(key)))
	b = binary.AppendUvarint(b, uint64(len(value)))
	if len(tag) > 0 {
		b = append(append(b, byte(len(tag))), tag...)
	}
	return append(append(append(b, prefix...), key...), value...)
}

// header returns where the tag starts, and the three lengths. The first is 0 if b starts with no valid header.
func header(b []byte) (start, tagLen, keyLen, valueLen int) {
	if len(b) < bodyOffset+2 {
		return 0, 0, 0, 0
	}
	k, n := binary.Uvarint(b[bodyOffset:])
	if n <= 0 || k > 1<<16-1 {
		return 0, 0, 0, 0
	}
	v, m := binary.Uvarint(b[bodyOffset+n:])
	start = bodyOffset + n + m
	if m <= 0 || v > maxLength {
		return 0, 0, 0, 0
	}
	if b[kindOffset]&hasTag != 0 {
		if start == len(b) {
			return 0, 0, 0, 0
		}
		tagLen, start = int(b[start]), start+1
	}
	return start, tagLen, int(k), int(v)
}

// Length returns the whole length of the entry that b starts with, or 0 if it starts with none.
func Length(b []byte) int {
	start, tagLen, keyLen, valueLen := header(b)
	return start + tagLen + keyLen + valueLen
}

// Parse sets e to the entry that b starts with, and reports whether there is one. It verifies no checksum.
func (e *Entry) Parse(b []byte) bool {
	tag, tagLen, keyLen, valueLen := header(b)
	key := tag + tagLen
	value := key + keyLen
	end := value + valueLen
	if tag == 0 || end > len(b) {
		return false
	}
	e.Raw, e.Tag, e.Key, e.Value = b[:end], b[tag:key:key], b[key:value:value], b[value:end:end]
	e.Compressed = b[kindOffset]&isCompressed != 0
	return true
}

// Size returns the length that a compressed value expands to, or 0 if it is not compressed, or malformed.
func (e *Entry) Size() uint32 {
	if !e.Compressed {
		return 0
	}
	in := numbers{rest: e.Value}
	if size := in.length(); !in.malformed {
		return size
	}
	return 0
}

// Checksum returns that of an unsalted entry.
func (e *Entry) Checksum() uint32 { return binary.LittleEndian.Uint32(e.Raw) }

// Op returns what the entry does.
func (e *Entry) Op() Op { return Op(e.Raw[kindOffset] & opMask) }

// Hint returns what AppendEntry was given.
func (e *Entry) Hint() uint8 { return e.Raw[kindOffset] >> hintPos & 3 }

// EndsCommit reports whether this is the last entry of its commit.
func (e *Entry) EndsCommit() bool { return e.Raw[kindOffset]&endsIt != 0 }

func salt(id record.ID, offset uint32, kind byte) uint32 { return id.Salt(offset<<8 | uint32(kind)) }

// verify checks a stored entry, given the salt of its place, and leaves it unsalted.
func (e *Entry) verify(salt uint32) bool {
	sum := record.Checksum(e.Raw[bodyOffset:])
	if binary.LittleEndian.Uint32(e.Raw)^salt != sum {
		return false
	}
	binary.LittleEndian.PutUint32(e.Raw, sum)
	return true
}

// Verify parses and checks a private copy of the entry that p names, and leaves it unsalted.
func (e *Entry) Verify(raw []byte, p Pointer) error {
	if !e.Parse(raw) || len(e.Raw) != len(raw) || !e.verify(salt(p.ID, p.Offset, raw[kindOffset])) {
		return p.ID.Damaged("has an entry that fails its checksum")
	}
	return nil
}

// ValueLength returns the length of the value in an entry of the given length, key and tag, or -1 if there is no such entry.
func ValueLength(length int, key, tag []byte) int {
	varintSize := func(n int) int { return (bits.Len(uint(n)|1) + 6) / 7 }
	rest := length - bodyOffset - varintSize(len(key)) - len(key) - len(tag) - min(len(tag), 1)
	for size := 1; size <= 4 && size <= rest; size++ {
		if varintSize(rest-size) == size {
			return rest - size
		}
	}
	return -1
}

// VerifyApart checks a private copy of the entry that p names, made in two parts, and returns its key.
func VerifyApart(head, value []byte, p Pointer) (key []byte, err error) {
	start, tagLen, keyLen, valueLen := header(head)
	if start == 0 || start+tagLen+keyLen != len(head) || valueLen != len(value) ||
		binary.LittleEndian.Uint32(head)^salt(p.ID, p.Offset, head[kindOffset]) != record.ChecksumOfTwo(head[bodyOffset:], value) {
		return nil, p.ID.Damaged("has an entry that fails its checksum")
	}
	return head[start+tagLen:], nil
}

// storedKind returns the kind byte of e as it is stored with op.
func (e *Entry) storedKind(op Op, endsCommit bool) byte {
	kind := byte(op) | e.Raw[kindOffset]&(hasTag|isCompressed)
	if endsCommit {
		kind |= endsIt
	}
	return kind
}

// place gives a copy of an unsalted entry its kind and its salt.
func place(raw []byte, kind byte, salt uint32) {
	raw[kindOffset] = kind
	binary.LittleEndian.PutUint32(raw, binary.LittleEndian.Uint32(raw)^salt)
}
