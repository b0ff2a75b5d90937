package kvrangedb

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// move is the index's newest entry for a key, and its verified value.
type move struct {
	entry lsm.Entry
	value pack.Entry
}

// moveToCold writes values, which are in key order, into cold packs, and points the index at them.
func (db *DB) moveToCold(moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	return db.changeIndex(func(c *change) error {
		sink := &coldSink{queue: record.NewQueue(db.dev), cutter: db.newCutter()}
		writer := pack.NewWriter(db.super.Layout, db.work.coldEnd, sink)
		entries := make([]lsm.Entry, len(moves))
		payloads := make([]byte, 0, len(moves)*12)
		var moved uint64
		for i := range moves {
			m := &moves[i]
			from, to := locate(&m.entry), writer.Append(&m.value, pack.Put, false)
			to.Away = from.Away
			start := len(payloads)
			payloads = to.AppendPayload(payloads, from.tag)
			entries[i] = lsm.Entry{Key: m.entry.Key, Payload: payloads[start:], Flags: m.entry.Flags}
			moved += uint64(to.Length)
		}
		writer.Seal()
		db.work.coldEnd, c.stretches = writer.End(), sink.cutter.Take()
		if err := sink.queue.Wait(); err != nil {
			return err
		}
		db.meters.bytesMoved.Add(moved)
		return c.Add(slices.Values(entries), nil)
	})
}

type coldSink struct {
	queue  *record.Queue
	cutter ledger.Cutter
	buf    []byte
}

func (s *coldSink) Open(_ record.ID, size int) []byte {
	s.buf = slices.Grow(s.buf[:0], size)
	return s.buf[:size]
}

func (s *coldSink) Seal(r pack.Sealed) {
	pack.Finish(r.Value, r.ID, r.Form, 0)
	s.cutter.Add(r.ID, r.Form, len(r.Value)-pack.HeaderSize, r.Live)
	s.queue.Store(r.ID, r.Value)
}
