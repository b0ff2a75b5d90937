package lsm

import (
	"encoding/binary"
	"math"

	"github.com/kvrangedb/kvr/internal/index"
)

const (
	// A group has at most this many entries, so that one which began badly does not go on for long.
	maxGroupEntries = 64
	// An entry starts a new group if it would add more than this many bytes to the others of the open one.
	newGroupCost = 32
)

// groupPlan sums up the entries of a group: enough to choose its form, and to tell its size.
type groupPlan struct {
	len int
	// How many leading bytes all keys share, those of the whole block included.
	prefix                  int
	shortestKey, longestKey int
	// Of a key and its payload together.
	smallest, total int
	mixedFlags      bool
}

func planGroup(e *index.Entry) groupPlan {
	n, size := len(e.Key), len(e.Key)+len(e.Payload)
	return groupPlan{len: 1, prefix: n, shortestKey: n, longestKey: n, smallest: size, total: size}
}

// add takes e into a group that starts with first.
func (p *groupPlan) add(first, e *index.Entry) {
	size := len(e.Key) + len(e.Payload)
	p.len++
	p.prefix = min(p.prefix, sharedLen(first.Key, e.Key))
	p.shortestKey, p.longestKey = min(p.shortestKey, len(e.Key)), max(p.longestKey, len(e.Key))
	p.smallest, p.total = min(p.smallest, size), p.total+size
	p.mixedFlags = p.mixedFlags || (first.Flags^e.Flags)&index.StoredFlags != 0
}

// widthOf returns the bytes that numbers up to n need.
func widthOf(n int) form {
	switch {
	case n == 0:
		return 0
	case n <= math.MaxUint8:
		return 1
	}
	return 2
}

func (p *groupPlan) form() form {
	f := widthOf(p.total-p.len*p.smallest) << excessShift
	if p.shortestKey < p.longestKey {
		f |= widthOf(p.longestKey-p.prefix) << lengthShift
	}
	if p.mixedFlags {
		f |= ownFlags
	}
	return f
}

// size returns what the group would take in a block that shares nothing.
func (p *groupPlan) size() int {
	f := p.form()
	return groupHeaderSize + p.prefix + (p.len+1)*f.excessWidth() + p.len*(f.fieldsWidth()-p.prefix) + p.total
}

// blockBuilder cuts entries into groups, and those into blocks. It keeps the entries' slices until their block is made.
type blockBuilder struct {
	// A block has up to this many bytes, unless it has one entry, or its keys share more than half of that.
	blockSize int
	blocks    []block

	entries []index.Entry
	shared  int
	// The last group is open, and closedSize is the sum of the sizes of the others.
	groups               []groupPlan
	closedSize, openSize int
}

func (b *blockBuilder) add(e *index.Entry) {
	if len(b.entries) == 0 || !b.extend(e) {
		b.endBlock()
		b.groups, b.shared = append(b.groups, planGroup(e)), len(e.Key)
		b.closedSize, b.openSize = 0, b.groups[0].size()
	}
	b.entries = append(b.entries, *e)
}

// extend plans for e in the open block, and reports whether it fits.
func (b *blockBuilder) extend(e *index.Entry) bool {
	last := len(b.groups) - 1
	open, closedSize := b.groups[last], b.closedSize
	open.add(&b.entries[len(b.entries)-open.len], e)
	openSize, shared := open.size(), min(b.shared, open.prefix)
	ownSize := len(e.Key) - open.prefix + len(e.Payload)
	if open.len > maxGroupEntries || openSize-b.openSize-ownSize > newGroupCost {
		open = planGroup(e)
		last, closedSize, openSize = last+1, closedSize+b.openSize, open.size()
	}
	if blockHeaderSize+closedSize+openSize-last*shared > max(b.blockSize, shared+b.blockSize/2) {
		return false
	}
	b.groups, b.shared, b.closedSize, b.openSize = append(b.groups[:last], open), shared, closedSize, openSize
	return true
}

// finish returns the blocks, of which there are none if nothing was added.
func (b *blockBuilder) finish() []block {
	b.endBlock()
	return b.blocks
}

func appendU16(b []byte, numbers ...int) []byte {
	for _, n := range numbers {
		b = binary.LittleEndian.AppendUint16(b, uint16(n))
	}
	return b
}

func appendWide(b []byte, width, n int) []byte {
	switch width {
	case 1:
		return append(b, byte(n))
	case 2:
		return append(b, byte(n), byte(n>>8))
	}
	return b
}

func (b *blockBuilder) endBlock() {
	if len(b.entries) == 0 {
		return
	}
	frontAt := blockHeaderSize + len(b.groups)*groupHeaderSize + b.shared
	recordsAt := frontAt
	for i := range b.groups {
		p := &b.groups[i]
		recordsAt += p.prefix - b.shared + (p.len+1)*p.form().excessWidth()
	}
	// The three parts grow side by side, each within its own stretch of out.
	out := make([]byte, blockHeaderSize+b.closedSize+b.openSize-(len(b.groups)-1)*b.shared)
	headers := appendU16(out[:0], 2*len(b.groups)+1, len(b.entries), b.shared)
	fronts, records := append(out[:frontAt-b.shared], b.entries[0].Key[:b.shared]...), out[:recordsAt]
	end := 0
	for i := range b.groups {
		p := &b.groups[i]
		entries, f := b.entries[end:end+p.len], p.form()
		end += p.len
		stride := f.fieldsWidth() + p.smallest - p.prefix
		headers = appendU16(headers, end, len(fronts), len(records), p.prefix-b.shared, p.shortestKey-p.prefix, stride)
		headers = append(headers, byte(entries[0].Flags&index.StoredFlags), byte(f))
		fronts = p.appendExcess(append(fronts, entries[0].Key[b.shared:p.prefix]...), entries)
		records = p.appendRecords(records, entries)
	}
	b.blocks, b.entries, b.groups = append(b.blocks, out), b.entries[:0], b.groups[:0]
}

func (p *groupPlan) appendExcess(b []byte, entries []index.Entry) []byte {
	width, excess := p.form().excessWidth(), 0
	for i := range entries {
		b = appendWide(b, width, excess)
		excess += len(entries[i].Key) + len(entries[i].Payload) - p.smallest
	}
	return appendWide(b, width, excess)
}

func (p *groupPlan) appendRecords(b []byte, entries []index.Entry) []byte {
	lengthWidth := p.form().lengthWidth()
	for i := range entries {
		e := &entries[i]
		if p.mixedFlags {
			b = append(b, byte(e.Flags&index.StoredFlags))
		}
		suffix := e.Key[p.prefix:]
		b = append(append(appendWide(b, lengthWidth, len(suffix)), suffix...), e.Payload...)
	}
	return b
}
