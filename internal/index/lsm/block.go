package lsm

import (
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/index"
)

const (
	offsetSize      = 2
	entryHeaderSize = 3
)

// block is a data block of n entries. It is never changed, and is checked once, when it is read from the device.
//
//	block = end offset of the offsets and of each entry (n+1 × u16) | entries
//	entry = flags (u8) | key length (u16) | key | payload
type block []byte

func (b block) offset(i int) int { return int(binary.LittleEndian.Uint16(b[offsetSize*i:])) }

func (b block) key(i int) []byte {
	entry := b[b.offset(i):]
	return entry[entryHeaderSize:][:binary.LittleEndian.Uint16(entry[1:])]
}

func (b block) entry(i int, e *index.Entry) {
	bounds := binary.LittleEndian.Uint32(b[offsetSize*i:])
	entry := b[bounds&0xFFFF : bounds>>16 : bounds>>16]
	keyEnd := entryHeaderSize + int(binary.LittleEndian.Uint16(entry[1:]))
	e.Flags, e.Key, e.Payload = index.Flags(entry[0]), entry[entryHeaderSize:keyEnd:keyEnd], entry[keyEnd:]
}

// len returns the number of entries that a block claims to have.
func (b block) len() int {
	if len(b) < offsetSize {
		return 0
	}
	return b.offset(0)/offsetSize - 1
}

// wellFormed reports whether b has exactly n entries, and all can be read.
func (b block) wellFormed(n int) bool {
	start := offsetSize * (n + 1)
	if n < 1 || len(b) < start || b.offset(0) != start {
		return false
	}
	for i := range n {
		end := b.offset(i + 1)
		if end > len(b) || end-start <= entryHeaderSize || index.Flags(b[start])&^index.StoredFlags != 0 {
			return false
		}
		if keyLen := int(binary.LittleEndian.Uint16(b[start+1:])); keyLen == 0 || start+entryHeaderSize+keyLen > end {
			return false
		}
		start = end
	}
	return start == len(b)
}

type blockBuilder struct {
	ends    []int
	entries []byte
}

func (b *blockBuilder) size() int { return offsetSize*(len(b.ends)+1) + len(b.entries) }

func (b *blockBuilder) add(e *index.Entry) {
	entries := append(b.entries, byte(e.Flags&index.StoredFlags), byte(len(e.Key)), byte(len(e.Key)>>8))
	b.entries = append(append(entries, e.Key...), e.Payload...)
	b.ends = append(b.ends, len(b.entries))
}

// finish returns the block, and empties the builder.
func (b *blockBuilder) finish() block {
	start := offsetSize * (len(b.ends) + 1)
	out := binary.LittleEndian.AppendUint16(make([]byte, 0, b.size()), uint16(start))
	for _, end := range b.ends {
		out = binary.LittleEndian.AppendUint16(out, uint16(start+end))
	}
	out = append(out, b.entries...)
	b.ends, b.entries = b.ends[:0], b.entries[:0]
	return out
}
