package ledger

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Stretch is consecutive packs that are collected together. No entry lies in two stretches.
type Stretch struct {
	record.Extent
	// Stored is the payload of the packs that are left, plus what underfilled ones waste.
	Stored int64
	// Live is the length of the entries that the index points at, even from under a newer entry.
	// It is never too low: a stretch is deleted unread when it reaches 0. It is exact unless a recount is due.
	Live int64
}

// Garbage is what collecting the stretch would free, at least.
func (s Stretch) Garbage() int64 { return max(0, s.Stored-s.Live) }

func (s Stretch) append(b []byte) []byte { return wire.Append(s.Append(b), s.Stored, s.Live) }

func readStretch(in *wire.Reader) Stretch {
	s := Stretch{record.ReadExtent(in), in.Int64(), in.Int64()}
	// This is above the records that the longest entry takes, at the least span.
	const mostRecords = 1 << 21
	in.Require(s.Count <= mostRecords && s.End().Number > s.First.Number && (s.First.Kind == record.Log || s.First.Kind == record.Cold))
	return s
}

// maxRecords bounds the reads that collecting a stretch of small packs takes.
const maxRecords = 256

// Cutter groups new packs into stretches.
type Cutter struct {
	// Size is the payload at which a stretch ends.
	Size     int64
	PackSize int
	Limits   device.Limits

	stretches []Stretch
}

// Add adds the next record, with payload bytes of which live hold values.
func (c *Cutter) Add(id record.ID, form pack.Form, payload, live int) {
	n := len(c.stretches)
	lastIsFull := n > 0 && (c.stretches[n-1].Stored >= c.Size || c.stretches[n-1].Count >= maxRecords)
	if n == 0 || lastIsFull && form != pack.Continued {
		c.stretches = append(c.stretches, Stretch{Extent: record.Extent{First: id}})
	}
	stored := int64(payload)
	// Cold packs are as full as they can be, so counting their waste would only have them moved for ever.
	if id.Kind == record.Log && form == pack.Plain && payload < c.PackSize/2 {
		stored = c.Limits.Charge(record.KeySize, pack.HeaderSize+payload)
	}
	s := &c.stretches[len(c.stretches)-1]
	s.Count++
	s.Stored += stored
	s.Live += int64(live)
}

// Take returns the stretches so far, and starts afresh.
func (c *Cutter) Take() []Stretch {
	stretches := c.stretches
	c.stretches = nil
	return stretches
}
