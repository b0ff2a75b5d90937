package lsm

import (
	"bytes"
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/index"
)

// block is entries in key order. It is never changed, is checked once, when it is read from the device, and is then
// used as it is: any entry can be reached without decoding another.
//
// The entries are cut into groups. A key is the bytes that the whole block shares, then its group's prefix, then a
// suffix of its own. What else all entries of a group agree in, such as flags and lengths, is in the group's header.
//
//	block  = 2 × groups + 1 | entries | length of shared (each u16) | headers | shared | fronts | records
//	header = end | where its front is | where its records are | prefix length | suffix length | stride (each u16) |
//	         flags | form
//	front  = prefix | [excess, for each entry and the end]
//	record = [flags] | [suffix length] | suffix | payload
//
// Record i of a group starts at i × stride + excess[i], so records of nearly one size need one byte to find them, and
// those of one size none. A block of format 1 starts with an even number, and reads as one group with no header.
type block []byte

const (
	blockHeaderSize = 6
	groupHeaderSize = 14
)

// form says which fields the records of a group have, and how wide they are.
type form uint8

const (
	excessShift, lengthShift      = 0, 2 // each has two bits: a width of 0, 1 or 2 bytes
	ownFlags                 form = 1 << 4

	format1Form = 2<<excessShift | 2<<lengthShift | ownFlags
)

func (f form) excessWidth() int { return int(f >> excessShift & 3) }
func (f form) lengthWidth() int { return int(f >> lengthShift & 3) }

// fieldsWidth is the bytes before a record's suffix.
func (f form) fieldsWidth() int { return f.lengthWidth() + int(f/ownFlags&1) }

func u16(b []byte, at int) int { return int(binary.LittleEndian.Uint16(b[at:])) }

func (b block) isFormat1() bool { return b[0]&1 == 0 }

func (b block) groups() int { return u16(b, 0) / 2 }

// len returns the number of entries that a block claims to have.
func (b block) len() int {
	switch {
	case len(b) < blockHeaderSize:
		return 0
	case b.isFormat1():
		return u16(b, 0)/2 - 1
	}
	return u16(b, 2)
}

// groupEnd returns how many entries the groups up to n, inclusive, have.
func (b block) groupEnd(n int) int { return u16(b, blockHeaderSize+n*groupHeaderSize) }

// findGroup sets g to the group that has entry i.
func (b block) findGroup(i int, g *group) {
	if b.isFormat1() {
		*g = group{excess: b, records: b, len: b.len(), form: format1Form}
		return
	}
	n := int(uint32(i*b.groups()) / uint32(u16(b, 2))) // groups are mostly of one length
	for i >= b.groupEnd(n) {
		n++
	}
	for n > 0 && i < b.groupEnd(n-1) {
		n--
	}
	b.group(n, g)
}

// group sets g to the n-th group.
func (b block) group(n int, g *group) {
	h := b[blockHeaderSize+n*groupHeaderSize:][:groupHeaderSize]
	g.first = 0
	if n > 0 {
		g.first = b.groupEnd(n - 1)
	}
	front, prefixLen := b[u16(h, 2):], u16(h, 6)
	g.shared = b[blockHeaderSize+b.groups()*groupHeaderSize:][:u16(b, 4)]
	g.prefix, g.excess, g.records = front[:prefixLen], front[prefixLen:], b[u16(h, 4):]
	g.len, g.suffixLen, g.stride, g.flags, g.form = u16(h, 0)-g.first, u16(h, 8), u16(h, 10), index.Flags(h[12]), form(h[13])
}

// entry sets e to entry i, with a key in memory of its own. It is for the few callers that need no speed.
func (b block) entry(i int, e *index.Entry) {
	var g group
	b.findGroup(i, &g)
	suffix := g.record(i-g.first, e)
	e.Key = bytes.Join([][]byte{g.shared, g.prefix, suffix}, nil)
}

func (b block) key(i int) []byte {
	var e index.Entry
	b.entry(i, &e)
	return e.Key
}

// group is a group of a block, with its header decoded. Excess and records go on to the end of the block.
type group struct {
	shared, prefix, excess, records []byte
	// The group has len entries of its block, from first on.
	first, len        int
	stride, suffixLen int
	flags             index.Flags
	form              form
}

// bounds returns where the group's record i starts and ends.
func (g *group) bounds(i int) (start, end int) {
	start = i * g.stride
	end = start + g.stride
	switch g.form.excessWidth() {
	case 0:
		return start, end
	case 1:
		return start + int(g.excess[i]), end + int(g.excess[i+1])
	}
	both := binary.LittleEndian.Uint32(g.excess[2*i:])
	return start + int(uint16(both)), end + int(both>>16)
}

// record sets the flags and payload of e to those of the group's entry i, and returns its suffix. The suffix's
// capacity reaches to the end of the block.
func (g *group) record(i int, e *index.Entry) (suffix []byte) {
	start, end := g.bounds(i)
	suffixLen := g.suffixLen
	e.Flags = g.flags
	if g.form&ownFlags != 0 {
		e.Flags = index.Flags(g.records[start])
		start++
	}
	if width := g.form.lengthWidth(); width > 0 {
		suffixLen = int(g.records[start])
		if width > 1 {
			suffixLen = u16(g.records, start)
		}
		start += width
	}
	e.Payload = g.records[start+suffixLen : end : end]
	return g.records[start : start+suffixLen]
}

// compare orders the key that has suffix against key.
func (g *group) compare(suffix, key []byte) int {
	for _, part := range [...][]byte{g.shared, g.prefix} {
		if len(key) < len(part) || string(key[:len(part)]) != string(part) {
			return bytes.Compare(part, key)
		}
		key = key[len(part):]
	}
	return bytes.Compare(suffix, key)
}

// wellFormed reports whether b has exactly n entries, and all can be read.
func (b block) wellFormed(n int) bool {
	if n < 1 || b.len() != n {
		return false
	}
	var g group
	if b.isFormat1() {
		b.findGroup(0, &g)
		return g.wellFormed()
	}
	if b.groups() == 0 || blockHeaderSize+b.groups()*groupHeaderSize+u16(b, 4) > len(b) {
		return false
	}
	for i := range b.groups() {
		h := b[blockHeaderSize+i*groupHeaderSize:]
		if u16(h, 2)+u16(h, 6) > len(b) || u16(h, 4) > len(b) {
			return false
		}
		if b.group(i, &g); !g.wellFormed() {
			return false
		}
	}
	return g.first+g.len == n
}

func (g *group) wellFormed() bool {
	excessWidth, lengthWidth, fields := g.form.excessWidth(), g.form.lengthWidth(), g.form.fieldsWidth()
	if g.len < 1 || g.form >= 2*ownFlags || max(excessWidth, lengthWidth) > 2 || (g.len+1)*excessWidth > len(g.excess) {
		return false
	}
	// Records that agree in everything are as sound as the last.
	first := g.len - 1
	if g.form != 0 {
		first = 0
	}
	headLen := len(g.shared) + len(g.prefix)
	for i := first; i < g.len; i++ {
		start, end := g.bounds(i)
		if start+fields > end || end > len(g.records) {
			return false
		}
		flags, suffixLen := g.flags, g.suffixLen
		if g.form&ownFlags != 0 {
			flags = index.Flags(g.records[start])
		}
		switch lengthWidth {
		case 1:
			suffixLen = int(g.records[start+fields-1])
		case 2:
			suffixLen = u16(g.records, start+fields-2)
		}
		if start+fields+suffixLen > end || headLen+suffixLen == 0 || flags&^index.StoredFlags != 0 {
			return false
		}
	}
	return true
}
