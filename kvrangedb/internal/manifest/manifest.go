// Package manifest is the root of a store: its superblock, and the numbered manifests that say what it holds.
package manifest

import (
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Manifest is a store at one moment. Its numbers belong to the epoch that wrote it.
type Manifest struct {
	// Clean is set by a close that left nothing to replay or to sweep in this epoch.
	Clean bool
	// Partial is set while a backup is filling the store.
	Partial bool
	// Closed is the parts of earlier epochs' logs that are not in the index yet, oldest first.
	Closed []ClosedLog
	// LogStart is the first log record that is not in the index, and LastTicket the last home that is.
	LogStart, LastTicket uint64
	// ColdEnd is the first cold pack that was not written yet.
	ColdEnd uint64
	// HomeBytes is the length of the entries that the index has at their homes.
	HomeBytes int64
	// Totals is those of the index's values.
	Totals pack.Totals
	// Dictionary is the one that new values are compressed with, or 0.
	Dictionary codec.ID
	// Ends is the ends of the epochs whose leftovers are not swept yet.
	Ends EpochEnds
	// The pages of the index's directory, and of the ledger.
	Directory, Ledger []record.Ref
	// Trash is what nothing refers to any more, and may not be deleted yet.
	Trash []record.Extent
	// Released is trash that no reader of this store needs, and that a relative may.
	Released []record.Extent
	Family

	// What follows is stored in tagged fields.

	Swept SweepProgress
	// LeftoversFrom is where, in the device's journal, the sweep can start. It may be empty.
	LeftoversFrom device.Position
	// Overcounts is set if the ledger and HomeBytes count entries that the index has dropped unread.
	Overcounts bool
	// Unfinished is the objects of the jobs that were still at work. A later manifest may need them, so they are trash
	// only once there can be none.
	Unfinished []record.Extent
}

// ClosedLog is the part of a log that a recovery accepted.
type ClosedLog struct {
	record.Extent
	// Ops is how many entries of it count. The last record may have more.
	Ops int
}

// EpochEnd is where an epoch ended. Whatever it wrote from there on is lost.
type EpochEnd struct {
	Epoch                      uint32
	LogEnd, ColdEnd, ObjectEnd uint64
	// A home is lost if its ticket is above LastTicket, or one of Holes, which ascend.
	LastTicket uint64
	Holes      []uint64
}

// EpochEnds is ordered by epoch.
type EpochEnds []EpochEnd

func (ends EpochEnds) find(epoch uint32) *EpochEnd {
	if i := slices.IndexFunc(ends, func(m EpochEnd) bool { return m.Epoch == epoch }); i >= 0 {
		return &ends[i]
	}
	return nil
}

// LostHome reports whether a home outlived the commit that made it.
func (ends EpochEnds) LostHome(stamp pack.Stamp) bool {
	m := ends.find(stamp.Epoch)
	if m == nil {
		return false
	}
	_, hole := slices.BinarySearch(m.Holes, stamp.Ticket)
	return hole || stamp.Ticket > m.LastTicket
}

// LostRecord reports whether a pack or an object lies past the end of its epoch.
func (ends EpochEnds) LostRecord(id record.ID) bool {
	m := ends.find(id.Epoch)
	return m != nil && Horizon{m.Epoch, m.LogEnd, m.ColdEnd, m.ObjectEnd}.Precedes(id)
}

func (c ClosedLog) append(b []byte) []byte { return wire.Append(c.Append(b), c.Ops) }

func readClosedLog(in *wire.Reader) ClosedLog {
	c := ClosedLog{record.ReadExtent(in), in.Int(math.MaxInt32)}
	in.Require(c.First.Kind == record.Log && c.Count < math.MaxInt32)
	return c
}

func (m EpochEnd) append(b []byte) []byte {
	b = wire.Append(b, uint64(m.Epoch), m.LogEnd, m.ColdEnd, m.ObjectEnd, m.LastTicket, uint64(len(m.Holes)))
	var previous uint64
	for _, hole := range m.Holes {
		b, previous = wire.Append(b, hole-previous), hole
	}
	return b
}

func readEpochEnd(in *wire.Reader) EpochEnd {
	m := EpochEnd{Epoch: in.Uint32(), LogEnd: in.Uint64(), ColdEnd: in.Uint64(), ObjectEnd: in.Uint64(), LastTicket: in.Uint64()}
	var hole uint64
	m.Holes = wire.List(in, func(in *wire.Reader) uint64 {
		hole += in.Uint64()
		return hole
	})
	return m
}

// appendFixed appends what every format has.
func (m *Manifest) appendFixed(b []byte) []byte {
	b = wire.AppendBool(wire.AppendBool(b, m.Clean), m.Partial)
	b = wire.Append(b, m.LogStart, m.LastTicket, m.ColdEnd, uint64(m.HomeBytes))
	b = wire.AppendList(b, m.Closed, ClosedLog.append)
	b = wire.AppendList(b, m.Ends, EpochEnd.append)
	b = wire.AppendList(b, m.Directory, record.Ref.Append)
	b = wire.AppendList(b, m.Ledger, record.Ref.Append)
	b = wire.AppendList(b, m.Trash, record.Extent.Append)
	return m.appendFamily(wire.AppendList(b, m.Released, record.Extent.Append))
}

func decode(body []byte) (*Manifest, error) {
	in := wire.NewReader(body)
	m := &Manifest{
		Clean:      in.Bool(),
		Partial:    in.Bool(),
		LogStart:   in.Uint64(),
		LastTicket: in.Uint64(),
		ColdEnd:    in.Uint64(),
		HomeBytes:  in.Int64(),
		Closed:     wire.List(in, readClosedLog),
		Ends:       wire.List(in, readEpochEnd),
		Directory:  wire.List(in, record.ReadRef),
		Ledger:     wire.List(in, record.ReadRef),
		Trash:      wire.List(in, record.ReadExtent),
		Released:   wire.List(in, record.ReadExtent),
		Family:     readFamily(in),
	}
	var fields wire.Fields
	if in.Len() > 0 { // format 1 has none
		fields = wire.ReadFields(in)
	}
	if err := in.Finish("manifest"); err != nil {
		return nil, err
	}
	return m, m.readFields(fields)
}
