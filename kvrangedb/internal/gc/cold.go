package gc

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// move is the index's newest entry for a key, and its verified value.
type move struct {
	entry index.Entry
	value pack.Entry
}

// typicalPayload is about the length of a pointer in the index.
const typicalPayload = 12

// moveToCold writes values, which are in key order, into cold packs, and points the index at them.
func (c *Collector) moveToCold(moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	dev, layout := c.config.Values.Device, c.config.Values.Layout
	return c.config.Catalog.ApplyAroundDamage(func(change *catalog.Change) error {
		sink := &coldSink{queue: record.NewQueue(dev), cutter: c.config.Sizes.Cutter(layout, dev.Limits())}
		sink.logStart = c.config.Catalog.Horizon().Log
		writer := pack.NewWriter(layout, change.NextCold(), sink)
		entries := make([]index.Entry, len(moves))
		payloads := make([]byte, 0, len(moves)*typicalPayload)
		var moved uint64
		for i := range moves {
			m := &moves[i]
			from, to := values.Locate(&m.entry), writer.Append(&m.value, pack.Put, false)
			to.Away = from.Away
			start := len(payloads)
			payloads = to.AppendPayload(payloads, from.Tag)
			entries[i] = index.Entry{Key: m.entry.Key, Payload: payloads[start:], Flags: m.entry.Flags}
			moved += uint64(to.Length)
		}
		writer.Seal()
		change.WroteCold(writer.End())
		change.AddStretches(sink.cutter.Take())
		if err := sink.queue.Wait(); err != nil {
			return err
		}
		c.bytesMoved.Add(moved)
		return change.Add(slices.Values(entries), nil)
	})
}

type coldSink struct {
	queue  *record.Queue
	cutter ledger.Cutter
	buf    []byte
	// logStart is the first log record that the index does not have.
	logStart uint64
}

func (s *coldSink) Open(_ record.ID, size int) []byte {
	s.buf = slices.Grow(s.buf[:0], size)
	return s.buf[:size]
}

func (s *coldSink) Seal(r pack.Sealed) {
	pack.Finish(r.Value, r.ID, r.Form, s.logStart)
	s.cutter.Add(r.ID, r.Form, len(r.Value)-pack.HeaderSize, r.Live)
	s.queue.Store(r.ID, r.Value)
}
