package gc

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// move is the index's newest entry for a key, and its verified value.
type move struct {
	entry index.Entry
	// raw is the value's whole pack.Entry. Parsed, it would double what a step holds for each small value.
	raw []byte
}

// typicalPayload is about the length of a pointer in the index.
const typicalPayload = 12

// moveToCold writes values, which are in key order, into cold packs, and points the index at them. The moves
// are of the picked index's entries.
func (c *Collector) moveToCold(pick *catalog.Pick, moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	dev, layout := c.config.Values.Device, c.config.Values.Layout
	return pick.ApplyAroundDamage(func(change *catalog.Change) error {
		sink := &coldSink{queue: record.NewQueue(dev), cutter: c.config.Sizes.Cutter(layout, dev.Limits())}
		sink.logStart = pick.LogStart
		writer := pack.NewWriter(layout, change.NextCold(), sink)
		entries := make([]index.Entry, len(moves))
		payloads := make([]byte, 0, len(moves)*typicalPayload)
		var moved uint64
		for i := range moves {
			m := &moves[i]
			to := sink.write(writer, m, sharedStart(moves[i:]), c.config.Values.Compressor)
			entries[i] = m.entry
			payloads = to.Put(&entries[i], payloads)
			change.AddTotals(to.Totals(m.entry.Key))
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

// sharedStart returns how many bytes the first key has in common with those of the next few moves.
func sharedStart(moves []move) (shared int) {
	const few = 8
	if len(moves) < 2 {
		return 0
	}
	first, last := moves[0].entry.Key, moves[min(few, len(moves)-1)].entry.Key
	for shared < min(len(first), len(last)) && first[shared] == last[shared] {
		shared++
	}
	return shared
}

type coldSink struct {
	queue  *record.Queue
	cutter ledger.Cutter
	buf    []byte
	// logStart is the first log record that the index does not have.
	logStart uint64

	shrinker compress.Shrinker
	shrunk   []byte
}

// isFormat1 reports whether the first release wrote a pointer.
func isFormat1(e *index.Entry) bool { return e.Flags&pack.LayoutFlags == 0 }

// write gives a value its new place, and compresses it if it is not compressed well yet.
func (s *coldSink) write(writer *pack.Writer, m *move, shared int, compressor *compress.Compressor) pack.Reference {
	var e pack.Entry
	e.Parse(m.raw)
	from := values.Locate(&m.entry)
	if isFormat1(&m.entry) && !from.Away && len(e.Value) < pack.InlineBelow {
		return pack.Reference{Place: pack.InIndex, Tag: from.Tag, Value: e.Value}
	}
	// Else a whole step would go by before the first dictionary. A move needs none, and meets a failing device itself.
	_ = compressor.Train()
	if compressed := s.shrinker.Shrink(compressor, &e, true); compressed != nil {
		s.shrunk = e.AppendCompressed(s.shrunk[:0], compressed)
		e.Parse(s.shrunk)
	}
	to := pack.Reference{Place: pack.InPack, Tag: from.Tag}
	if from.Away {
		to.Pointer = writer.Append(&e, pack.Put, false) // its home will have the same length
		to.Away = true
	} else {
		to.Pointer = writer.AppendSharing(&e, shared)
	}
	return to
}

func (s *coldSink) Open(_ record.ID, size int) []byte {
	s.buf = slices.Grow(s.buf[:0], size)
	return s.buf[:size]
}

func (s *coldSink) Seal(r pack.Sealed) {
	pack.Finish(r.Value, r.ID, r.Form, s.logStart)
	s.cutter.Add(r.ID, r.Form, r.Live, r.Live) // a shared prefix is no garbage
	s.queue.Store(r.ID, r.Value)
}
