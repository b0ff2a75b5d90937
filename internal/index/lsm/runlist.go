package lsm

// A layer is stored as a small run list, which has all that planning needs of it, and the parts that this names.

import (
	"math"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// parts is the objects that a run list names besides runs. They are zero in a kept layer and in format 1.
type parts struct {
	viewPart, filtersPart part
	// It is zero if the view selects every entry of the runs.
	selection record.Ref
}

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

// store puts on the device a layer whose runs are there. It works in buf, and returns it for the next time.
func (l *layer) store(objects *record.Objects, buf []byte) []byte {
	buf = l.view.append(buf[:0])
	l.viewPart = putPart(objects, buf)
	buf = l.appendFilters(buf[:0])
	l.filtersPart = putPart(objects, buf)
	if l.dead() > 0 {
		l.selection = objects.PutApart(l.makeSelection().bits)
	}
	buf = l.appendRunList(buf[:0])
	l.ref = objects.PutMirrored(buf)
	return buf
}

func (l *layer) appendRunList(b []byte) []byte {
	b = wire.AppendList(b, l.runs, func(r *run, b []byte) []byte { return r.appendBlockList(r.ref.Append(b)) })
	b = wire.Append(b, l.keys, l.bytes, l.direct, l.stale, l.deleted)
	b = wire.AppendBool(l.shadow.append(b), l.mayGrow)
	b = l.filtersPart.append(l.viewPart.append(b))
	if l.dead() > 0 {
		b = l.selection.Append(b)
	}
	return b
}

// decodeRunList returns a layer that lacks its view and filters.
func decodeRunList(ref record.Ref, data []byte) (*layer, error) {
	in := wire.NewReader(data)
	l := &layer{ref: ref}
	l.runs = wire.List(in, func(in *wire.Reader) *run {
		r := readBlockList(in, record.ReadRef(in))
		in.Require(r.hasParity() && r.storedWidth() > 0 && r.storedWidth() <= r.size)
		return r
	})
	l.keys = in.Int(math.MaxInt32)
	l.bytes, l.direct, l.stale, l.deleted = in.Int(math.MaxInt32), in.Int(l.keys), in.Int(l.keys), in.Int(l.keys)
	in.Require(len(l.runs) <= maxRuns && l.keys > 0 && l.dead() >= 0)
	l.shadow, l.mayGrow = readShadow(in), in.Bool()
	l.viewPart, l.filtersPart = readPart(in), readPart(in)
	if l.dead() > 0 {
		l.selection = record.ReadRef(in)
		in.Require(!l.selection.IsZero() && int(l.selection.Size) == l.selectionSize())
	}
	return l, in.Finish("run list in " + ref.ID().String())
}

// loadRunList reads no more of a layer than tells its objects and counts.
func (x *Index) loadRunList(ref record.Ref) (*layer, error) {
	data, err := x.read(ref)
	switch {
	case err != nil:
		return nil, err
	case ref.Class == record.Mirrored:
		return decodeRunList(ref, data)
	}
	return x.decodeFormat1Layer(ref, data)
}

// loadLayer reads all of a layer but its blocks, and those only to make a lost part again.
func (x *Index) loadLayer(ref record.Ref) (*layer, error) {
	l, err := x.loadRunList(ref)
	if err != nil || !l.protected() {
		return l, err
	}
	if err := x.loadView(l, x.rebuildView); err != nil {
		return nil, err
	}
	return l, x.loadFilters(l, x.rebuildFilters)
}

// loadView gives l its view: the stored one, or else the one that remake gives it.
func (x *Index) loadView(l *layer, remake func(*layer) error) error {
	return x.loadPart(l, l.viewPart, l.decodeView, remake, l.view.append)
}

// loadFilters is loadView for the filters. The layer has its view.
func (x *Index) loadFilters(l *layer, remake func(*layer) error) error {
	decode := func(data []byte) error { return l.decodeFilters(data, x.Filter != nil) }
	return x.loadPart(l, l.filtersPart, decode, remake, l.appendFilters)
}

func (x *Index) loadPart(l *layer, p part, decode func([]byte) error, remake func(*layer) error, encode func([]byte) []byte) error {
	data, cause := x.read(p.ref)
	if cause == nil {
		cause = decode(data)
	}
	if cause == nil {
		return nil
	}
	if err := remake(l); err != nil {
		return unrepaired(cause, err)
	}
	// An object never changes: others may be reading it, and it may be several records.
	if data = encode(nil); p.is(data) {
		x.restore(p.ref, data, cause)
		return nil
	}
	x.Objects.NoteRepair(cause)
	if storeerr.IsDamage(cause) {
		l.blemished.Store(true)
	}
	return nil
}

func (l *layer) decodeView(data []byte) error {
	in := wire.NewReader(data)
	var keys int
	l.view, keys = readView(in, l.runs)
	in.Require(keys == l.keys)
	return in.Finish("index view in " + l.viewPart.ref.ID().String())
}

func (l *layer) decodeFilters(data []byte, wantRanges bool) error {
	in := wire.NewReader(data)
	l.filters = readFilters(in, wantRanges)
	return in.Finish("index filters in " + l.filtersPart.ref.ID().String())
}
