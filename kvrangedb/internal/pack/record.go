package pack

import (
	"encoding/binary"
	"sort"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Form is the shape of a pack record.
type Form uint8

// The forms. Their values are part of the format.
const (
	// Plain holds whole entries, or the start of one that is longer than a record.
	Plain Form = 1 + iota
	// Continued holds a later part of such an entry.
	Continued
	// Trimmed holds some of a plain record's entries, behind a table of their old and new offsets.
	Trimmed
	// Fence ends a log whose writer was replaced.
	Fence
)

// HeaderSize is what a record adds to its entries.
//
//	record = checksum (u32) | form (u8) | payload length (u32) | durable (u64) | [table] | payload
//	table  = count (u16) | count × (old offset (u16) | new offset (u16))
//
// The checksum covers the header and the table. Entries have their own.
const HeaderSize = 17

const (
	formOffset    = 4
	lengthOffset  = 5
	durableOffset = 9
	tableRowSize  = 4
)

// MaxPackSize keeps every offset in a pack of several entries within 16 bits.
const MaxPackSize = 16 << 10

// Layout is how a store cuts entries into records. It is fixed when the store is made.
type Layout struct {
	// PackSize is how many bytes of keys and values share a record.
	PackSize int
	// Span is the most payload that a record holds.
	Span int
}

// Records returns how many records an entry of the given length lies in.
func (l Layout) Records(length uint32) int { return (int(length) + l.Span - 1) / l.Span }

// Finish fills in the header of a record whose payload follows it.
func Finish(value []byte, id record.ID, form Form, durable uint64) {
	finish(value[:HeaderSize], id, form, len(value)-HeaderSize, durable)
}

func finish(head []byte, id record.ID, form Form, payload int, durable uint64) {
	head[formOffset] = byte(form)
	binary.LittleEndian.PutUint32(head[lengthOffset:], uint32(payload))
	binary.LittleEndian.PutUint64(head[durableOffset:], durable)
	id.Stamp(head)
}

// Record is a pack record, parsed. Its slices point into the value that it was parsed from.
type Record struct {
	Form Form
	// Durable is the first log record not known to be durable when this one was sealed. In a cold pack it is the first
	// that the index did not have: its values are newer than the commits before that, and older than the rest.
	Durable uint64
	Payload []byte
	table   []byte
}

func split(value []byte) (table, payload []byte, ok bool) {
	if len(value) < HeaderSize {
		return nil, nil, false
	}
	payload = value[HeaderSize:]
	if Form(value[formOffset]) != Trimmed {
		return nil, payload, true
	}
	if len(payload) < 2 {
		return nil, nil, false
	}
	end := 2 + tableRowSize*int(binary.LittleEndian.Uint16(payload))
	if end > len(payload) {
		return nil, nil, false
	}
	return payload[2:end], payload[end:], true
}

// ParseRecord parses a record and verifies its header.
func ParseRecord(value []byte, id record.ID) (Record, error) {
	table, payload, ok := split(value)
	if !ok {
		return Record{}, id.Damaged("is too short")
	}
	if _, err := id.Unwrap(value[:len(value)-len(payload)]); err != nil {
		return Record{}, err
	}
	r := Record{Form(value[formOffset]), binary.LittleEndian.Uint64(value[durableOffset:]), payload, table}
	if r.Form < Plain || r.Form > Fence || int(binary.LittleEndian.Uint32(value[lengthOffset:])) != len(payload) {
		return Record{}, id.Damaged("has the wrong length or form")
	}
	return r, nil
}

// Slots returns the pointers to the entries that start in a plain or trimmed record, and the bytes of each. The
// bytes are fewer than the pointer's length if the entry goes on in later records. Nothing is verified yet.
func (r *Record) Slots(id record.ID, visit func(p Pointer, raw []byte) error) error {
	for at, row := 0, 0; at < len(r.Payload); row += tableRowSize {
		length, offset := Length(r.Payload[at:]), at
		if length == 0 || at > 0 && at+length > len(r.Payload) || r.Form == Trimmed && row >= len(r.table) {
			return id.Damaged("has a malformed entry")
		}
		if r.Form == Trimmed {
			offset = int(binary.LittleEndian.Uint16(r.table[row:]))
		}
		end := min(at+length, len(r.Payload))
		if err := visit(Pointer{ID: id, Offset: uint32(offset), Length: uint32(length)}, r.Payload[at:end]); err != nil {
			return err
		}
		at = end
	}
	return nil
}

// Part returns, unverified, the bytes of p's entry that lie in the part-th of its records, whose value is given.
func (l Layout) Part(value []byte, p Pointer, part int) ([]byte, error) {
	table, payload, ok := split(value)
	offset := int(p.Offset)
	if ok && Form(value[formOffset]) == Trimmed {
		old := func(i int) int { return int(binary.LittleEndian.Uint16(table[tableRowSize*i:])) }
		rows := len(table) / tableRowSize
		i := sort.Search(rows, func(i int) bool { return old(i) >= offset })
		ok = i < rows && old(i) == offset
		if ok {
			offset = int(binary.LittleEndian.Uint16(table[tableRowSize*i+2:]))
		}
	}
	end := offset + min(int(p.Length)-part*l.Span, l.Span)
	if !ok || end > len(payload) {
		return nil, p.ID.Plus(uint64(part)).Damaged("lacks an entry")
	}
	return payload[offset:end], nil
}

// TableRoom returns about how far a trim may move an entry of the given length. That is the size of the table that it
// puts in front, if the pack's other entries are of the same size.
func (l Layout) TableRoom(length uint32) int {
	rows := 1 + uint32(l.PackSize)/max(length, MinFraming)
	return 2 + int(rows)*tableRowSize
}

// Survivor is a verified entry and the place that it was read from.
type Survivor struct {
	Entry
	From Pointer
}

// AppendTrimmed appends the record that keeps only some entries of pack id, which are in the order of their offsets.
// Durable is the pack's.
func AppendTrimmed(b []byte, id record.ID, durable uint64, keep []Survivor) []byte {
	start := len(b)
	b = binary.LittleEndian.AppendUint16(append(b, make([]byte, HeaderSize)...), uint16(len(keep)))
	payload := 0
	for i := range keep {
		b = binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(b, uint16(keep[i].From.Offset)), uint16(payload))
		payload += len(keep[i].Raw)
	}
	finish(b[start:], id, Trimmed, payload, durable)
	for i := range keep {
		at, kind := len(b), keep[i].Raw[kindOffset]
		b = append(b, keep[i].Raw...)
		place(b[at:], kind, salt(id, keep[i].From.Offset, kind))
	}
	return b
}
