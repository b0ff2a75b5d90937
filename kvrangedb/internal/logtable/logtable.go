// Package logtable pairs a memtable with the part of the log that it stands for.
//
// A table is active while commits go into it, and immutable from then until a flush has added it to the index. An
// immutable table ends where a pack ends, so the index always has a whole number of log records, and replay can
// start at a record.
package logtable

import (
	"math"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// MaxTagSize is the longest tag.
const MaxTagSize = 16

// Table takes writes from one goroutine at a time, beside any number of readers.
type Table struct {
	*memtable.Table
	logEnd   atomic.Uint64
	coverage Coverage

	_ [64]byte // readers load the fields above, and the writer changes those below

	homeBytes int64
	totals    pack.Totals
	deletes   int
	payload   [pack.MaxPayload + MaxTagSize + pack.MaxInline]byte
}

// Coverage is what the flush of an immutable table brings into the index.
type Coverage struct {
	Stretches []ledger.Stretch
	// LastTicket is that of its last home.
	LastTicket uint64
	// JournalEnd is the position in the device's journal after which later commits write.
	JournalEnd device.Position
	// Closed is its log, if that is an earlier epoch's. It is otherwise zero.
	Closed manifest.ClosedLog
}

// New returns an active table.
func New(memory *memtable.Table) *Table {
	t := &Table{Table: memory}
	t.logEnd.Store(math.MaxUint64)
	return t
}

// Empty returns an active table with no room, for a store that takes no commits.
func Empty() *Table { return New(memtable.New(0, 0)) }

// Recovered returns the immutable table of an earlier epoch's log, which has at least one operation.
func Recovered(tail *commitlog.Tail, cutter ledger.Cutter) *Table {
	t := New(memtable.NewWhole(RoomForAll(tail.Ops), len(tail.Ops)))
	t.Replay(tail.Ops)
	t.End(0, Coverage{Stretches: tail.Stretches(cutter), Closed: manifest.ClosedLog{Extent: tail.Extent(), Ops: len(tail.Ops)}})
	return t
}

// End makes the table immutable.
func (t *Table) End(logEnd uint64, coverage Coverage) {
	t.coverage = coverage
	t.logEnd.Store(logEnd)
}

// LogEnd returns the first record of this epoch's log that is not the table's. While it is active, that is past all.
func (t *Table) LogEnd() uint64 { return t.logEnd.Load() }

// Coverage returns what End was given.
func (t *Table) Coverage() Coverage { return t.coverage }

// IsRecovered reports whether the commits of an immutable table are an earlier epoch's.
func (t *Table) IsRecovered() bool { return t.coverage.Closed.Ops > 0 }

// HomeBytes returns the length of the entries that the table's commits sent home.
func (t *Table) HomeBytes() int64 { return t.homeBytes }

// Totals returns those of the table's values.
func (t *Table) Totals() pack.Totals { return t.totals }

// Deletes counts the deletes and range deletes.
func (t *Table) Deletes() int { return t.deletes }

// RoomFor returns the most that an operation takes in a table. Extra is its tag, or the end of its range. A value
// for the index takes its length besides, if that is pack.InlineBelow or more.
func RoomFor(op pack.Op, key, extra []byte) int {
	if op == pack.DeleteRange {
		return memtable.RangeOverhead + len(key) + len(extra)
	}
	return memtable.EntryOverhead + len(key) + pack.MaxPayload + len(extra)
}

// RoomForAll sums RoomFor.
func RoomForAll(ops []commitlog.Op) (size int) {
	for i := range ops {
		size += RoomFor(ops[i].Op, ops[i].Key, ops[i].Extra) + len(ops[i].Value)
	}
	return size
}

// Replay adds whole commits that were read from a log, and shows them to readers.
func (t *Table) Replay(ops []commitlog.Op) {
	for i := range ops {
		t.Apply(&ops[i])
	}
	t.Publish()
}

// Apply adds a logged operation. Readers see it after Publish.
func (t *Table) Apply(op *commitlog.Op) {
	e, r := index.Entry{Key: op.Key}, pack.Reference{Place: pack.InPack, Pointer: op.At, Tag: op.Extra}
	switch op.Op {
	case pack.DeleteRange:
		t.deletes++
		t.DeleteRange(index.Range{Start: op.Key, End: op.Extra})
		return
	case pack.Delete:
		t.deletes++
		e.Flags = index.Deleted
		t.Add(memtable.Hash(op.Key), &e)
		return
	case pack.PutHome:
		t.homeBytes += int64(op.HomeLength)
		r.Place, r.Length, r.Size = pack.AtHome, op.HomeLength, op.HomeSize
	case pack.PutInline:
		r.Place, r.Value = pack.InIndex, op.Value
	case pack.PutAway:
		e.Flags = index.Stale
	case pack.Put:
	}
	r.Put(&e, t.payload[:0])
	t.totals.Add(r.Totals(op.Key), +1)
	t.Add(memtable.Hash(op.Key), &e)
}
