package values

import (
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// whole is the length at which all of a record is looked at.
const whole = math.MaxInt32

// piece is the part of a value that lies in one record.
type piece struct {
	value, part int32
	// The next piece of the same record, or 0.
	next int32
}

// command is a record to be read, and its first piece.
type command struct {
	id    record.ID
	key   record.Key
	piece int32
}

// plan copies the parts of the i-th value that are in memory, and asks for the rest.
func (f *Fetcher) plan(i int, v *Value) {
	if v.from.ID.Kind == record.Home {
		f.request(v.from.ID, i, 0, whole)
		return
	}
	span, log := f.source.Layout.Span, f.source.Log
	v.raw = f.allocate(int(v.from.Length) - len(v.apart))
	for part, start := 0, 0; start < int(v.from.Length); part, start = part+1, start+span {
		id := v.from.ID.Plus(uint64(part))
		length := min(int(v.from.Length)-start, span)
		switch {
		case log != nil && log.LendUnstored(id, func(payload []byte) { v.fill(start, payload[v.from.Offset:][:length]) }):
		case id == f.lastID:
			f.copyPart(v, part, f.lastPack)
		case f.cache.keepsPackOf(v.from):
			f.request(id, i, part, whole)
		default:
			f.request(id, i, part, f.source.Layout.Reach(v.from))
		}
	}
}

// request asks for a part of a value, which lies within the first reach bytes of a record.
func (f *Fetcher) request(id record.ID, value, part, reach int) {
	f.pieces = append(f.pieces, piece{value: int32(value), part: int32(part)})
	added := int32(len(f.pieces) - 1)
	// Only a value's first record can be another's too.
	for i := len(f.commands) - 1; i >= 0 && part == 0; i-- {
		if c := &f.commands[i]; c.id.Number == id.Number && c.id == id {
			f.pieces[added].next, c.piece = c.piece, added
			f.lengths[i] = max(f.lengths[i], reach)
			return
		}
	}
	f.commands = append(f.commands, command{id: id, piece: added})
	f.lengths = append(f.lengths, reach)
}

func (f *Fetcher) send() {
	f.keys = f.keys[:0]
	for i := range f.commands {
		f.keys = append(f.keys, f.commands[i].id.Put(&f.commands[i].key))
	}
	if f.visit == nil {
		f.visit = f.receive // made once, as it allocates
	}
	f.counts.Reads += uint64(len(f.keys))
	if f.opts.Scanning {
		f.lengths[len(f.lengths)-1] = whole
	}
	f.waited = device.ViewPlanned(f.source.Device, f.keys, device.Plan{Lengths: f.lengths, Pass: f.pass}, f.visit)
}

// receive copies out of the i-th record what was wanted of it. Only the copies are verified, and used.
func (f *Fetcher) receive(i int, stored []byte, err error) {
	c := &f.commands[i]
	copied := 0
	for p := c.piece; p != 0; p = f.pieces[p].next {
		switch v := &f.values[f.pieces[p].value]; {
		case err != nil && v.guessed:
			v.Err = errWrongGuess
		case err != nil:
			v.Err = c.id.Needed(err)
		case c.id.Kind == record.Home:
			v.raw = f.allocate(len(stored))
			copy(v.raw, stored)
		default:
			f.copyPart(v, int(f.pieces[p].part), stored)
			copied += len(v.raw)
		}
	}
	if copied == 0 {
		return
	}
	if f.cache.keepsPackOf(f.values[f.pieces[c.piece].value].from) {
		f.cache.packs.put(c.id, stored)
	}
	holdsMore := copied+pack.HeaderSize < len(stored)
	if f.opts.Scanning && i == len(f.commands)-1 && holdsMore {
		f.lastID = record.ID{} // in case the medium fails during the copy
		f.lastPack = append(f.lastPack[:0], stored...)
		f.lastID = c.id
	}
}

func (f *Fetcher) copyPart(v *Value, part int, stored []byte) {
	layout := f.source.Layout
	data, err := layout.Part(stored, v.from, part)
	if err != nil {
		v.Err = err
		return
	}
	v.fill(part*layout.Span, data)
}

// fill copies in the bytes of the entry from an offset on.
func (v *Value) fill(offset int, data []byte) {
	n := copy(v.raw[min(offset, len(v.raw)):], data)
	if n < len(data) {
		copy(v.apart[offset+n-len(v.raw):], data[n:])
	}
}
