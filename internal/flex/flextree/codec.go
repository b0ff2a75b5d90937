package flextree

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
)

const (
	// maxLevel is more than a tree can reach, and bounds recursion over damaged nodes.
	maxLevel = 63
	// maxNumber bounds node and record numbers, so that counting on from one cannot wrap.
	maxNumber = math.MaxInt64
)

// AppendExtent appends the stored form of e.
func AppendExtent(dst []byte, e Extent) []byte {
	dst = binary.AppendUvarint(dst, uint64(e.Len))
	dst = binary.AppendUvarint(dst, e.Record)
	if e.HasRecord() {
		dst = binary.AppendUvarint(dst, uint64(e.Skip))
		dst = binary.AppendUvarint(dst, uint64(e.RecordLen-e.Skip)-uint64(e.Len))
	}
	return dst
}

func appendSubtree(dst []byte, s subtree) []byte {
	dst = binary.AppendUvarint(dst, uint64(s.size))
	dst = binary.AppendUvarint(dst, uint64(s.size-s.mapped))
	return binary.AppendUvarint(dst, s.id)
}

func appendNode(dst []byte, n *node) []byte {
	dst = append(dst, byte(n.level), byte(len(n.ends)))
	for i := range n.addresses {
		dst = AppendExtent(dst, n.extent(i))
	}
	for i := range n.children {
		dst = appendSubtree(dst, n.subtree(i))
	}
	return dst
}

// decodeNode decodes the node that its parent describes as want.
func decodeNode(stored []byte, want subtree) (*node, error) {
	d := NewDecoder(stored)
	n := d.node()
	if err := d.Finish(); err != nil {
		return nil, err
	}
	if n.level != want.level || n.size() != want.size || n.mapped() != want.mapped {
		return nil, fmt.Errorf("node %d disagrees with its parent: %w", want.id, device.ErrCorrupt)
	}
	return n, nil
}

var errMalformed = fmt.Errorf("malformed record: %w", device.ErrCorrupt)

// Decoder reads unsigned varints, each within a range. After a fault it returns the low end of each range,
// so that a caller need test Err only once.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder returns a decoder that borrows stored.
func NewDecoder(stored []byte) Decoder { return Decoder{rest: stored} }

// Number reads a number from lo to hi, both included.
func (d *Decoder) Number(lo, hi uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v < lo || v > hi {
		d.rest, d.failed = nil, true
		return lo
	}
	d.rest = d.rest[n:]
	return v
}

// Int is Number for bounds that are not negative.
func (d *Decoder) Int(lo, hi int64) int64 { return int64(d.Number(uint64(lo), uint64(hi))) }

// Rest returns the bytes that have not been read.
func (d *Decoder) Rest() []byte { return d.rest }

// Err returns ErrCorrupt if there was a fault.
func (d *Decoder) Err() error {
	if d.failed {
		return errMalformed
	}
	return nil
}

// Finish is Err, and takes unread bytes for a fault.
func (d *Decoder) Finish() error {
	d.failed = d.failed || len(d.rest) > 0
	return d.Err()
}

// Extent reads what AppendExtent wrote. Its length may be 0.
func (d *Decoder) Extent() Extent {
	e := Extent{Len: d.Int(0, math.MaxInt64), Address: Address{Record: d.Number(0, maxNumber-1)}}
	if e.HasRecord() {
		skip, after := d.Int(0, MaxRecordLen), d.Int(0, MaxRecordLen)
		d.failed = d.failed || e.Len > MaxRecordLen-skip-after
		e.Skip, e.RecordLen = uint32(skip), uint32(skip+e.Len+after)
	}
	return e
}

func (d *Decoder) subtree(level int) subtree {
	size := d.Int(1, math.MaxInt64)
	holes := d.Int(0, size)
	return subtree{level: level, size: size, mapped: size - holes, id: d.Number(lostNode, maxNumber)}
}

func (d *Decoder) node() *node {
	level := int(d.Int(0, maxLevel))
	count := int(d.Int(1, MaxFanout))
	n := newNode(level)
	for range count {
		var size int64
		if level == 0 {
			e := d.Extent()
			size, n.addresses = e.Len, append(n.addresses, e.Address)
		} else {
			s := d.subtree(level - 1)
			size, n.children = s.size, append(n.children, child{id: s.id, mapped: s.mapped})
		}
		d.failed = d.failed || size == 0 || size > math.MaxInt64-n.size()
		n.ends = append(n.ends, n.size()+size)
	}
	return n
}
