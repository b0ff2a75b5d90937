package lsm

import (
	"bytes"
	"math"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// A layer is stored as a small run list, which has all that planning needs of it, and the parts that this names.

// part is an object that may come out differently when it is made again. The checksum tells whether it did.
type part struct {
	ref      record.Ref
	checksum uint32
}

func putPart(objects *record.Objects, data []byte) part {
	return part{objects.Put(data), record.Checksum(data)}
}

func (p part) is(data []byte) bool {
	return len(data) == int(p.ref.Size) && record.Checksum(data) == p.checksum
}

func (p part) append(b []byte) []byte { return wire.Append(p.ref.Append(b), p.checksum) }

func readPart(in *wire.Reader) part {
	p := part{record.ReadRef(in), in.Uint32()}
	in.Require(!p.ref.IsZero())
	return p
}

// store puts on the device a layer whose runs are there, and whose views and filters are resident. It works in buf,
// and returns it for the next time.
func (l *layer) store(objects *record.Objects, buf []byte) []byte {
	for i := range l.sections {
		s := &l.sections[i]
		s.viewPart = putPart(objects, s.residentView())
	}
	for i := range l.sections {
		s := &l.sections[i]
		buf = s.filters.content.Load().append(buf[:0])
		s.filtersPart = putPart(objects, buf)
		s.setSizes()
	}
	if l.dead() > 0 {
		l.selection = objects.PutApart(l.makeSelection().bits)
	}
	buf = l.appendRunList(buf[:0])
	l.ref = objects.PutMirrored(buf)
	return buf
}

func (l *layer) appendRunList(b []byte) []byte {
	b = wire.AppendList(b, l.runs, func(r *run, b []byte) []byte { return r.appendBlockList(r.ref.Append(b)) })
	b = wire.Append(b, l.live[:len(l.runs)]...)
	b = wire.Append(b, l.bytes, l.direct, l.stale, l.deleted)
	b = wire.AppendBool(l.shadow.append(b), l.mayGrow)
	b = wire.Append(b, l.focus.Depth, l.focus.Bits)
	b = wire.Append(wire.AppendBytes(b, []byte(l.stem.text)), len(l.sections))
	var previous []byte
	for i := range l.sections {
		s, lower := &l.sections[i], l.lowers.at(i)
		b = wire.Append(appendKeyAfter(b, previous, lower), s.keys)
		b, previous = s.filtersPart.append(s.viewPart.append(b)), lower
	}
	if l.dead() > 0 {
		b = l.selection.Append(b)
	}
	return b
}

// decodeRunList returns a layer of which no block, view or filter is in memory.
func (x *Index) decodeRunList(ref record.Ref, data []byte) (*layer, error) {
	in := wire.NewReader(data)
	l := &layer{ref: ref}
	l.runs = wire.List(in, func(in *wire.Reader) *run {
		r := readBlockList(in, record.ReadRef(in))
		in.Require(r.hasParity() && r.storedWidth() > 0 && r.storedWidth() <= r.size)
		return r
	})
	in.Require(len(l.runs) <= maxRuns)
	for i := 0; i < len(l.runs) && in.OK(); i++ {
		l.live[i] = in.Int(int(l.runs[i].len))
		l.keys += l.live[i]
	}
	in.Require(l.keys > 0)
	l.bytes, l.direct, l.stale, l.deleted = in.Int(math.MaxInt32), in.Int(l.keys), in.Int(l.keys), in.Int(l.keys)
	l.shadow, l.mayGrow = readShadow(in), in.Bool()
	l.focus.Depth, l.focus.Bits = in.Int(math.MaxInt32), in.Int(math.MaxUint8)
	l.readSections(in)
	if l.dead() > 0 {
		l.selection = record.ReadRef(in)
		in.Require(!l.selection.IsZero() && int(l.selection.Size) == l.selectionSize())
	}
	x.cache.watch(l)
	return l, in.Finish("run list in " + ref.ID().String())
}

func (l *layer) readSections(in *wire.Reader) {
	const leastSectionSize = 13
	stem := in.Bytes()
	in.Require(len(stem)%stemUnit == 0)
	l.stem, l.sections = newStem(stem), make([]section, in.Int(in.Len()/leastSectionSize))
	lowers := make([][]byte, len(l.sections))
	var previous []byte
	keys := 0
	for i := range l.sections {
		s := &l.sections[i]
		lowers[i], s.keys = readKeyAfter(in, previous), in.Int(l.keys)
		s.viewPart, s.filtersPart = readPart(in), readPart(in)
		s.setSizes()
		in.Require(s.keys > 0 && (i == 0 && len(lowers[i]) == 0 || i > 0 && bytes.Compare(previous, lowers[i]) < 0))
		previous, keys = lowers[i], keys+s.keys
	}
	in.Require(keys == l.keys)
	if in.OK() {
		l.lowers = newKeyList(lowers)
	}
}

// loadLayer reads a layer's run list. A layer of format 1 has its view and filters in the same object.
func (x *Index) loadLayer(ref record.Ref) (*layer, error) {
	data, err := x.read(ref)
	switch {
	case err != nil:
		return nil, err
	case ref.Class == record.Mirrored:
		return x.decodeRunList(ref, data)
	}
	return x.decodeFormat1Layer(ref, data)
}
