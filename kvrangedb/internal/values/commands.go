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
	from, span := &v.from, f.source.Layout.Span
	if from.ID.Kind == record.Home {
		f.request(from.ID, piece{value: int32(i)}, device.Span{To: whole})
		return
	}
	v.raw = f.allocate(int(from.Length) - len(v.apart))
	if f.couldSharePack(from) {
		f.scatter.Values++
		f.scatter.Bytes += int64(from.Length)
	}
	start := pack.HeaderSize + int(from.Offset)
	// Values in key order mostly lie where the one before did.
	if last := len(f.commands) - 1; last >= 0 && f.commands[last].id == from.ID && int(from.Length) <= span {
		f.join(last, piece{value: int32(i)}, device.Span{From: start, To: start + int(from.Length)})
		return
	}
	for part, left := 0, int(from.Length); left > 0; part, left = part+1, left-span {
		id, length := from.ID.Plus(uint64(part)), min(left, span)
		fill := func(payload []byte) { v.fill(part*span, payload[from.Offset:][:length]) }
		switch log := f.source.Log; {
		case log != nil && log.LendUnstored(id, fill):
		case id == f.lastID:
			f.take(v, part, f.lastPack)
		default:
			f.request(id, piece{value: int32(i), part: int32(part)}, device.Span{From: start, To: start + length})
		}
	}
}

func (f *Fetcher) couldSharePack(p *pack.Pointer) bool {
	return p.ID.Kind != record.Home && int(p.Length) <= f.source.Layout.PackSize/2
}

// request asks for a piece, which lies in the given bytes of a record unless that was trimmed.
func (f *Fetcher) request(id record.ID, p piece, bytes device.Span) {
	bucket := f.bucketOf(id)
	for n := *bucket; n != 0; n = f.commands[n-1].sameBucket {
		if f.commands[n-1].id == id {
			f.join(int(n-1), p, bytes)
			return
		}
	}
	f.pieces, f.focus = append(f.pieces, p), append(f.focus, bytes)
	f.commands = append(f.commands, command{id: id, piece: int32(len(f.pieces) - 1), sameBucket: *bucket})
	*bucket = int32(len(f.commands))
}

func (f *Fetcher) bucketOf(id record.ID) *int32 { return &f.buckets[id.Number%uint64(len(f.buckets))] }

// join adds a piece to the i-th command.
func (f *Fetcher) join(i int, p piece, bytes device.Span) {
	c, focus := &f.commands[i], &f.focus[i]
	p.next, c.piece = c.piece, int32(len(f.pieces))
	f.pieces = append(f.pieces, p)
	focus.From, focus.To = min(focus.From, bytes.From), max(focus.To, bytes.To)
}

func (f *Fetcher) send() {
	f.keys, f.lengths = f.keys[:0], f.lengths[:0]
	for i := range f.commands {
		c := &f.commands[i]
		*f.bucketOf(c.id) = 0
		from := &f.values[f.pieces[c.piece].value].from
		f.keys, f.lengths = append(f.keys, c.id.Put(&c.key)), append(f.lengths, f.reach(i, from))
		if f.couldSharePack(from) {
			f.scatter.Reads++
		}
	}
	if f.visit == nil {
		f.visit = f.receive // made once, as it allocates
	}
	f.counts.Reads += uint64(len(f.keys))
	f.waited = device.ViewPlanned(f.source.Device, f.keys, device.Plan{Lengths: f.lengths, Focus: f.focus, Pass: f.pass}, f.visit)
	if f.waited {
		f.scatter.Waited = f.scatter.Reads
	}
}

// reach returns how many bytes at the start of the i-th record will be looked at. From is one of its values.
func (f *Fetcher) reach(i int, from *pack.Pointer) int {
	if from.ID.Kind == record.Home || f.keepsPackOf(*from) || f.keepsAsLast(i) {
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
			f.take(v, int(f.pieces[p].part), stored)
			copied += len(v.raw)
		}
	}
	if copied == 0 {
		return
	}
	if f.keepsPackOf(f.values[f.pieces[c.piece].value].from) {
		f.cache.packs.put(c.id, stored)
	}
	holdsMore := copied+pack.HeaderSize < len(stored)
	if holdsMore && f.keepsAsLast(i) {
		f.lastID = record.ID{} // in case the medium fails during the copy
		f.lastPack = append(f.lastPack[:0], stored...)
		f.lastID = c.id
	}
}

// take copies a part of a value out of its record. The usual value is verified at once, which gives the records that
// follow time to arrive in the processor's cache.
func (f *Fetcher) take(v *Value, part int, stored []byte) {
	v.done = part == 0 && v.apart == nil && !v.missed && v.Entry.TakeUsual(v.raw, stored, &v.from, v.key)
	if !v.done {
		f.copyPart(v, part, stored)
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
