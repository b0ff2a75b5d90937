package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// locator is what an index entry says of its value. For a direct one, the pointer has only a length.
type locator struct {
	pack.Pointer
	tag []byte
}

func locate(e *lsm.Entry) (l locator) {
	switch {
	case e.Flags&lsm.Deleted != 0:
	case e.Flags&uncommitted != 0:
		var own pack.Entry
		own.Parse(e.Payload)
		l.tag = own.Tag
	case e.Flags&lsm.Direct != 0:
		var length int
		length, l.tag = pack.ParseHomePayload(e.Payload)
		l.Length = uint32(length)
	default:
		l.tag = l.ParsePayload(e.Payload)
	}
	return l
}

// want is a value to be read.
type want struct {
	key []byte
	// For a direct value, the ID is that of its home.
	from pack.Pointer
	// unvouched is set for a home that no index entry says is there. An error then means: ask the index.
	unvouched bool
	// The copy of the entry is raw, followed by apart if its value goes straight into the caller's buffer.
	raw, apart []byte
	done       bool

	entry pack.Entry
	err   error
}

// errAskIndex is the outcome of a home that does not answer for its key.
var errAskIndex = errors.New("the home does not answer")

// piece is the part of a want that lies in one record.
type piece struct {
	want, part int32
	// The next piece of the same record, or 0.
	next int32
}

// command is a record to be read, and its first piece.
type command struct {
	id    record.ID
	key   record.Key
	piece int32
}

// fetcher reads many values at once, and each record once. It is for one goroutine, and can be used again.
type fetcher struct {
	db    *DB
	state *state
	cache *valueCache
	wants []want
	// The memory of the wants. If it is nil, each gets its own, which is then the caller's.
	arena []byte
	// room is the caller's buffer, which a large packed value is put in if it fits.
	room []byte
	// With keep, the last pack of each run is kept for the next.
	keep     bool
	keptID   record.ID
	keptPack []byte

	pieces   []piece
	commands []command
	keys     [][]byte
	visit    device.Visit

	reads, cacheHits, cacheMisses uint64
}

// maxCommands is the most that one fetch has in flight, unless a single value needs more.
const maxCommands = 128

// worthApart is the length from which a second copy of a value costs more than verifying it in two parts.
const worthApart = 512

// begin empties the fetcher, and takes back the memory of its values. It reads as of s, through the cache.
func (f *fetcher) begin(db *DB, s *state) {
	clear(f.wants)
	f.db, f.state, f.cache, f.wants, f.arena = db, s, db.values, f.wants[:0], f.arena[:0]
}

func (f *fetcher) take(n int) []byte {
	if f.arena == nil {
		return make([]byte, n)
	}
	if n > cap(f.arena)-len(f.arena) {
		f.arena = make([]byte, 0, max(n, min(2*cap(f.arena), maxPooled)))
	}
	f.arena = f.arena[:len(f.arena)+n]
	return f.arena[len(f.arena)-n : len(f.arena) : len(f.arena)]
}

func (f *fetcher) next(key []byte) *want {
	n := len(f.wants)
	f.wants = slices.Grow(f.wants, 1)[:n+1]
	f.wants[n].key = key
	return &f.wants[n]
}

// add asks for the value of an entry that is no tombstone, and returns its length.
func (f *fetcher) add(e *lsm.Entry) int {
	w := f.next(e.Key)
	switch {
	case e.Flags&uncommitted != 0:
		w.raw, w.done = f.take(len(e.Payload)), true
		copy(w.raw, e.Payload)
		w.entry.Parse(w.raw)
		return 0
	case e.Flags&lsm.Direct != 0:
		length, _ := pack.ParseHomePayload(e.Payload)
		w.from.ID, w.from.Length = f.db.homeID(e.Key), uint32(length)
	default:
		tag := w.from.ParsePayload(e.Payload)
		if w.from.Length > worthApart && f.room != nil && f.cache == nil {
			if n := pack.ValueLength(int(w.from.Length), e.Key, tag); n > 0 && n <= len(f.room) {
				w.apart = f.room[:n]
			}
		}
	}
	if w.from.Length == 0 {
		w.err, w.done = fmt.Errorf("%w: the index entry of key %q is malformed", ErrCorrupt, e.Key), true
	}
	return int(w.from.Length)
}

// dropLast takes back the last add.
func (f *fetcher) dropLast() {
	last := len(f.wants) - 1
	f.wants[last], f.wants = want{}, f.wants[:last]
}

// addHome asks what key's home holds.
func (f *fetcher) addHome(key []byte) {
	w := f.next(key)
	w.from.ID, w.unvouched = f.db.homeID(key), true
}

// run reads the values that were asked for since the last run.
func (f *fetcher) run() {
	f.pieces, f.commands, f.keys = append(f.pieces[:0], piece{}), f.commands[:0], f.keys[:0]
	for i := range f.wants {
		if w := &f.wants[i]; !w.done && !f.fromCache(w) {
			f.plan(i, w)
		}
	}
	if len(f.commands) > 0 {
		for i := range f.commands {
			f.keys = append(f.keys, f.commands[i].id.Put(&f.commands[i].key))
		}
		if f.visit == nil {
			f.visit = f.receive
		}
		f.reads += uint64(len(f.keys))
		device.View(f.db.dev, f.keys, f.visit)
	}
	// Once the store is closed another writer may have it, and nothing that was read can be trusted.
	closed := f.db.closed.Load()
	for i := range f.wants {
		w := &f.wants[i]
		if closed {
			w.err = ErrClosed
		} else if !w.done && w.err == nil {
			w.err = f.verify(w)
		}
		w.done = true
	}
}

func (f *fetcher) plan(i int, w *want) {
	if w.from.ID.Kind == record.Home {
		f.request(w.from.ID, i, 0)
		return
	}
	layout := f.db.super.Layout
	w.raw = f.take(int(w.from.Length) - len(w.apart))
	for part, start := 0, 0; start < int(w.from.Length); part, start = part+1, start+layout.Span {
		id := w.from.ID.Plus(uint64(part))
		length := min(int(w.from.Length)-start, layout.Span)
		switch {
		case f.db.log != nil && f.db.log.ViewUnstored(id, func(payload []byte) { w.fill(start, payload[w.from.Offset:][:length]) }):
		case id == f.keptID:
			f.copyPart(w, part, f.keptPack)
		default:
			f.request(id, i, part)
		}
	}
}

func (f *fetcher) request(id record.ID, want, part int) {
	f.pieces = append(f.pieces, piece{want: int32(want), part: int32(part)})
	added := int32(len(f.pieces) - 1)
	for i := len(f.commands) - 1; i >= 0 && part == 0; i-- {
		if c := &f.commands[i]; c.id.Number == id.Number && c.id == id {
			f.pieces[added].next, c.piece = c.piece, added
			return
		}
	}
	f.commands = append(f.commands, command{id: id, piece: added})
}

func (f *fetcher) copyPart(w *want, part int, value []byte) {
	layout := f.db.super.Layout
	if data, err := layout.Part(value, w.from, part); err != nil {
		w.err = err
	} else {
		w.fill(part*layout.Span, data)
	}
}

// fill copies in the bytes of the entry from an offset on.
func (w *want) fill(offset int, data []byte) {
	n := copy(w.raw[min(offset, len(w.raw)):], data)
	if n < len(data) {
		copy(w.apart[offset+n-len(w.raw):], data[n:])
	}
}

// receive copies out of a record what was wanted of it. Only the copies are verified, and used.
func (f *fetcher) receive(i int, value []byte, err error) {
	c := &f.commands[i]
	copied := 0
	for p := c.piece; p != 0; p = f.pieces[p].next {
		switch w := &f.wants[f.pieces[p].want]; {
		case err != nil && w.unvouched:
			w.err = errAskIndex
		case err != nil:
			w.err = c.id.Needed(err)
		case c.id.Kind == record.Home:
			w.raw = f.take(len(value))
			copy(w.raw, value)
		default:
			f.copyPart(w, int(f.pieces[p].part), value)
			copied += len(w.raw)
		}
	}
	if w := &f.wants[f.pieces[c.piece].want]; copied > 0 && f.cache != nil && w.from.Length <= f.cache.packs.small {
		f.cache.packs.put(c.id, value)
	}
	if f.keep && i == len(f.commands)-1 && copied > 0 && copied+pack.HeaderSize < len(value) {
		f.keptID = record.ID{} // in case the medium fails during the copy
		f.keptPack = append(f.keptPack[:0], value...)
		f.keptID = c.id
	}
}

func (f *fetcher) verify(w *want) (err error) {
	var stamp pack.Stamp
	switch {
	case w.from.ID.Kind == record.Home:
		stamp, err = w.entry.VerifyHome(w.raw, w.from.ID)
	case w.apart != nil:
		w.entry.Key, err = pack.VerifyApart(w.raw, w.apart, w.from)
		w.entry.Value = w.apart
	default:
		err = w.entry.Verify(w.raw, w.from)
	}
	if err == nil {
		err = f.accept(w, stamp)
	}
	if err == nil {
		f.cache.put(w.from, w.entry.Raw, stamp)
	}
	return err
}

// accept checks that an entry is the one that was asked for.
func (f *fetcher) accept(w *want, stamp pack.Stamp) error {
	sameKey := bytes.Equal(w.entry.Key, w.key)
	switch {
	case w.unvouched && (!sameKey || !f.db.inIndex(f.state, stamp)):
		return errAskIndex
	case !w.unvouched && (!sameKey || w.apart == nil && len(w.entry.Raw) != int(w.from.Length)):
		return w.from.ID.Damaged("holds another value than the index says")
	}
	return nil
}

func (f *fetcher) fromCache(w *want) bool {
	if f.cache == nil {
		return false
	}
	hit, ok := f.cache.get(w.from)
	if !ok && !f.fromRecentPack(w) {
		f.cacheMisses++
		return false
	}
	if f.cacheHits++; !ok {
		return true
	}
	w.raw, w.done = f.take(len(hit.entry)), true
	copy(w.raw, hit.entry)
	w.entry.Parse(w.raw)
	w.err = f.accept(w, hit.stamp)
	return true
}

func (f *fetcher) fromRecentPack(w *want) bool {
	value := f.cache.packs.get(w.from.ID)
	if value == nil || w.from.Length > f.cache.packs.small {
		return false
	}
	w.raw = f.take(int(w.from.Length))
	if f.copyPart(w, 0, value); w.err == nil && f.verify(w) == nil {
		w.done = true
		return true
	}
	// The copy may have been garbled on its way from the device.
	f.cache.packs.forget(w.from.ID)
	w.err = nil
	return false
}
