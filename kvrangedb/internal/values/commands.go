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
	// sameBucket is the number, from 1, of the command before it in its bucket, or 0.
	sameBucket int32
}

// plan copies the parts of the i-th value that are in memory, and asks for the rest.
func (f *Fetcher) plan(i int, v *Value) {
	if v.from.ID.Kind == record.Home {
		f.request(v.from.ID, i, 0, device.Span{To: whole})
		return
	}
	span, log := f.source.Layout.Span, f.source.Log
	v.raw = f.allocate(int(v.from.Length) - len(v.apart))
	for part, start := 0, 0; start < int(v.from.Length); part, start = part+1, start+span {
		id, offset := v.from.ID.Plus(uint64(part)), int(v.from.Offset)
		length := min(int(v.from.Length)-start, span)
		switch {
		case log != nil && id.Kind == record.Log &&
			log.LendUnstored(id, func(payload []byte) { v.fill(start, payload[offset:][:length]) }):
		case id == f.lastID:
			f.copyPart(v, part, f.lastPack)
		default:
			f.request(id, i, part, device.Span{From: pack.HeaderSize + offset, To: pack.HeaderSize + offset + length})
		}
	}
}

// request asks for a part of a value, which lies in the given bytes of a record unless that was trimmed.
func (f *Fetcher) request(id record.ID, value, part int, bytes device.Span) {
	f.pieces = append(f.pieces, piece{value: int32(value), part: int32(part)})
	added := int32(len(f.pieces) - 1)
	// Only a value's first record can be another's too.
	if part == 0 {
		bucket := &f.buckets[id.Number%uint64(len(f.buckets))]
		for n := *bucket; n != 0; n = f.commands[n-1].sameBucket {
			if c, focus := &f.commands[n-1], &f.focus[n-1]; c.id == id {
				f.pieces[added].next, c.piece = c.piece, added
				focus.From, focus.To = min(focus.From, bytes.From), max(focus.To, bytes.To)
				return
			}
		}
		f.commands, *bucket = append(f.commands, command{id: id, piece: added, sameBucket: *bucket}), int32(len(f.commands)+1)
	} else {
		f.commands = append(f.commands, command{id: id, piece: added})
	}
	f.focus = append(f.focus, bytes)
}

func (f *Fetcher) send() {
	f.keys, f.lengths = f.keys[:0], f.lengths[:0]
	for i := range f.commands {
		c := &f.commands[i]
		f.buckets[c.id.Number%uint64(len(f.buckets))] = 0
		f.keys, f.lengths = append(f.keys, c.id.Put(&c.key)), append(f.lengths, f.reach(i))
	}
	if f.visit == nil {
		f.visit = f.receive // made once, as it allocates
	}
	f.counts.Reads += uint64(len(f.keys))
	f.waited = device.ViewPlanned(f.source.Device, f.keys, device.Plan{Lengths: f.lengths, Focus: f.focus, Pass: f.pass}, f.visit)
}

// reach returns how many bytes at the start of the i-th record will be looked at.
func (f *Fetcher) reach(i int) int {
	from := &f.values[f.pieces[f.commands[i].piece].value].from
	if from.ID.Kind == record.Home || f.cache.keepsPackOf(*from) || f.keepsAsLast(i) {
		return whole
	}
	return f.focus[i].To + f.source.Layout.TableRoom(from.Length)
}

// keepsAsLast reports whether the i-th record is worth a copy for the next run. It is not if this run has several values
// and found each in a pack of its own.
func (f *Fetcher) keepsAsLast(i int) bool {
	const several = 4
	scattered := len(f.commands) >= several && 4*len(f.commands) > 3*len(f.values)
	return i == len(f.commands)-1 && f.opts.Scanning && !f.final && !scattered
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
			// Verifying at once gives the next records time to arrive.
			if v.Err == nil && int(v.from.Length) <= f.source.Layout.Span && !v.missed {
				v.Err, v.done = f.verify(v), true
			}
		}
	}
	if copied == 0 {
		return
	}
	if f.cache.keepsPackOf(f.values[f.pieces[c.piece].value].from) {
		f.cache.packs.put(c.id, stored)
	}
	holdsMore := copied+pack.HeaderSize < len(stored)
	if holdsMore && f.keepsAsLast(i) {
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
