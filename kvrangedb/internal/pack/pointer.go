package pack

import (
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Pointer names an entry. The offset is the one that it was written at, which a trim preserves.
type Pointer struct {
	ID             record.ID
	Offset, Length uint32
	// Away is set if the value belongs at its home.
	Away bool
}

// MaxPayload is the most that an index payload adds to its tag.
const MaxPayload = 4 + 5 + 10 + 3 + 4

const (
	payloadCold = 1 << iota
	payloadAway
	payloadBits = iota
)

// AppendPayload appends the index payload of a packed value.
func (p *Pointer) AppendPayload(b, tag []byte) []byte {
	first := uint64(p.ID.Store) << payloadBits
	if p.ID.Kind == record.Cold {
		first |= payloadCold
	}
	if p.Away {
		first |= payloadAway
	}
	for _, v := range [...]uint64{first, uint64(p.ID.Epoch), p.ID.Number, uint64(p.Offset), uint64(p.Length)} {
		b = binary.AppendUvarint(b, v)
	}
	return append(b, tag...)
}

// ParsePayload sets p from what AppendPayload wrote, and returns the tag. If payload is malformed, p.Length is 0.
func (p *Pointer) ParsePayload(payload []byte) (tag []byte) {
	var fields [5]uint64
	for i := range fields {
		v, n := binary.Uvarint(payload)
		if n <= 0 {
			*p = Pointer{}
			return nil
		}
		fields[i], payload = v, payload[n:]
	}
	p.ID = record.ID{Kind: record.Log, Store: uint32(fields[0]>>payloadBits) & record.MaxStore, Epoch: uint32(fields[1]), Number: fields[2]}
	if fields[0]&payloadCold != 0 {
		p.ID.Kind = record.Cold
	}
	p.Away, p.Offset, p.Length = fields[0]&payloadAway != 0, uint32(fields[3]), 0
	if fields[4] <= maxLength {
		p.Length = uint32(fields[4])
	}
	return payload
}

// AppendHomePayload appends the index payload of a value whose entry, of the given length, is at its home.
func AppendHomePayload(b []byte, length int, tag []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(length)), tag...)
}

// ParseHomePayload is the inverse of AppendHomePayload. If payload is malformed, the length is 0.
func ParseHomePayload(payload []byte) (length int, tag []byte) {
	v, n := binary.Uvarint(payload)
	if n <= 0 || v > maxLength {
		return 0, nil
	}
	return int(v), payload[n:]
}
