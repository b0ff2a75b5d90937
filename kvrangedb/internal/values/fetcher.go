package values

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
)

// MaxCommands is the most values to ask for in one run, and so about the most commands in flight.
const MaxCommands = 128

// Memory says where a fetcher puts values.
type Memory uint8

const (
	// Separate gives each value memory of its own, which the caller may keep.
	Separate Memory = iota
	// Reused takes the memory back at Reset and at Close.
	Reused
	// Bulk cuts values from large blocks, and never takes them back.
	Bulk
)

// Options is how a fetcher works, from Open to Close.
type Options struct {
	Memory Memory
	// Room is a buffer that a large packed value is put in, if it fits. It is for one value at a time.
	Room []byte
	// Scanning keeps the last pack of each run for the next, and uses the cache only if that serves scans.
	Scanning bool
	// Uncached neither asks nor fills the cache.
	Uncached bool
	// AsStored leaves compressed values so, for one who moves them.
	AsStored bool
}

// Counts is what a fetcher has done.
type Counts struct{ Reads, CacheHits, CacheMisses uint64 }

// Fetcher reads many values at once, and each record once. It is for one goroutine, and keeps its memory from one
// use to the next. The zero value is ready for Open.
type Fetcher struct {
	source *Source
	state  *readstate.State
	cache  *Cache
	opts   Options
	values []Value
	arena  []byte

	lastID   record.ID
	lastPack []byte
	// final is set if no run is expected after the next.
	final bool

	pieces   []piece
	commands []command
	// By a record's number, the newest command for it, from 1. They are 0 between runs.
	buckets [2 * MaxCommands]int32
	keys    [][]byte
	focus   []device.Span
	lengths []int
	visit   device.Visit
	pass    device.Pass
	waited  bool
	scatter scatter.Tally

	counts Counts
}

// Value is a value that was asked for. After a run it has either an entry or an error.
type Value struct {
	Entry pack.Entry
	Err   error

	key []byte
	// For a direct value, the ID is that of its home.
	from pack.Pointer
	// guessed is set for a home that no index entry says is there.
	guessed bool
	// missed is set if the cache is to be offered the entry.
	missed bool
	// The copy of the entry is raw, followed by apart if its value goes straight into Options.Room.
	raw, apart []byte
	done       bool
}

// Guessed reports whether the value was asked for by AddHome. An error then only means that the index must be asked.
func (v *Value) Guessed() bool { return v.guessed }

// InRoom reports whether the value is at the start of Options.Room.
func (v *Value) InRoom() bool { return v.apart != nil }

const (
	// worthApart is the length from which a second copy of a value costs more than verifying it in two parts.
	worthApart = 512
	// maxArena is the largest block of memory that is worth keeping for the next use.
	maxArena = 4 << 20
)

// Open makes f read as of a state, which the caller keeps pinned or else keeps maintenance out.
func (f *Fetcher) Open(source *Source, state *readstate.State, opts Options) {
	f.source, f.state, f.cache, f.opts, f.lastID = source, state, source.Cache, opts, record.ID{}
	f.pass = device.Pass{}
	if opts.Uncached || opts.Scanning && !f.cache.servesScans() {
		f.cache = nil
	}
}

// Reset forgets the values that were asked for.
func (f *Fetcher) Reset() {
	clear(f.values)
	f.values, f.final = f.values[:0], false
	if f.opts.Memory == Reused {
		f.arena = f.arena[:0]
	}
}

// Close lets go of the store, and returns what was done since Open.
func (f *Fetcher) Close() Counts {
	f.Reset()
	if f.opts.Memory == Bulk || cap(f.arena) > maxArena {
		f.arena = nil
	}
	counts := f.counts
	f.source, f.state, f.cache, f.opts.Room, f.counts = nil, nil, nil, nil, Counts{}
	return counts
}

// Expect says about how many more values will be asked for, in later runs.
func (f *Fetcher) Expect(values int) {
	if f.pass.Number == 0 && values > MaxCommands {
		f.pass = device.NewPass()
	}
	f.pass.Records = int64(values)
}

// ExpectNoMore says that the next run is likely to be the last.
func (f *Fetcher) ExpectNoMore() { f.final = true }

// Waited reports whether the last run had to wait for the device.
func (f *Fetcher) Waited() bool { return f.waited }

// Scatter returns what the last run did for the values that could share a pack, and that the cache did not have.
func (f *Fetcher) Scatter() scatter.Tally { return f.scatter }

// Len returns the number of values that were asked for.
func (f *Fetcher) Len() int { return len(f.values) }

// Value returns the i-th of them. The pointer is valid until the next is asked for.
func (f *Fetcher) Value(i int) *Value { return &f.values[i] }

func (f *Fetcher) allocate(n int) []byte {
	if f.opts.Memory == Separate || n == 0 {
		return make([]byte, n)
	}
	if n > cap(f.arena)-len(f.arena) {
		f.arena = make([]byte, 0, max(n, min(2*cap(f.arena), maxArena)))
	}
	f.arena = f.arena[:len(f.arena)+n]
	return f.arena[len(f.arena)-n : len(f.arena) : len(f.arena)]
}

func (f *Fetcher) next(key []byte) *Value {
	n := len(f.values)
	f.values = slices.Grow(f.values, 1)[:n+1]
	f.values[n].key = key
	return &f.values[n]
}

// Add asks for the value of an entry that is no tombstone, and returns how many bytes of memory it will take.
func (f *Fetcher) Add(e *index.Entry) int {
	v := f.next(e.Key)
	if v.from.ParseUsual(e) && (f.opts.Room == nil || v.from.Length <= worthApart) {
		return int(v.from.Length + v.from.Size)
	}
	return f.locate(e, v)
}

// locate is Add for any entry.
func (f *Fetcher) locate(e *index.Entry, v *Value) int {
	r := Locate(e)
	v.from = r.Pointer
	switch r.Place {
	case pack.InIndex:
		v.Entry.Value, v.done = f.allocate(len(r.Value)), true
		copy(v.Entry.Value, r.Value)
	case pack.AtHome:
		v.from.ID = f.source.HomeID(e.Key)
	case pack.InPack:
		// The cache needs the entry in one piece.
		if r.Length > worthApart && r.Size == 0 && f.opts.Room != nil && f.cache == nil && !pack.MayBeShort(r.ID, e.Key) {
			if n := pack.ValueLength(int(r.Length), e.Key, r.Tag); n > 0 && n <= len(f.opts.Room) {
				v.apart = f.opts.Room[:n]
			}
		}
	case pack.Nowhere:
		v.Err, v.done = fmt.Errorf("%w: the index entry of key %q is malformed", device.ErrCorrupt, e.Key), true
	}
	return int(r.Length + r.Size)
}

// SetRoom replaces Options.Room for the values that are asked for from here on.
func (f *Fetcher) SetRoom(room []byte) { f.opts.Room = room }

// DropLast takes back the last Add.
func (f *Fetcher) DropLast() {
	last := len(f.values) - 1
	f.values[last], f.values = Value{}, f.values[:last]
}

// AddHome asks for what key's home holds, on the guess that the index has the key as Direct.
func (f *Fetcher) AddHome(key []byte) {
	v := f.next(key)
	v.from.ID, v.guessed = f.source.HomeID(key), true
}

// Run reads the values that were asked for since the last run.
func (f *Fetcher) Run() {
	f.pieces, f.commands = append(f.pieces[:0], piece{}), f.commands[:0]
	f.focus, f.waited, f.scatter = f.focus[:0], false, scatter.Tally{}
	for i := range f.values {
		if v := &f.values[i]; !v.done && (f.cache == nil || !f.fromCache(v)) {
			f.plan(i, v)
		}
	}
	if len(f.commands) > 0 {
		f.send()
	}
	// Once the store is closed another writer may have it, and nothing that was read can be trusted.
	closed := f.source.States.Closed()
	for i := range f.values {
		v := &f.values[i]
		if closed {
			v.Err = device.ErrClosed
		} else if !v.done && v.Err == nil {
			v.Err = f.verify(v)
		}
		v.done = true
		if v.Entry.Compressed && v.Err == nil && !f.opts.AsStored {
			v.Err = f.expand(v)
		}
	}
}

// expand puts the plain value in place of a compressed one.
func (f *Fetcher) expand(v *Value) error {
	compressed, size := v.Entry.Value, int(v.Entry.Size())
	v.Entry.Compressed = false
	if size > 0 && size <= len(f.opts.Room) {
		v.apart = f.opts.Room[:size]
		v.Entry.Value = v.apart
	} else {
		v.Entry.Value = f.allocate(size)
	}
	return f.source.Compressor.Expand(v.Entry.Value, compressed)
}
