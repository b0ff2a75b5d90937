package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/commitlog"
	"github.com/kvrangedb/kvr/internal/ledger"
	"github.com/kvrangedb/kvr/internal/manifest"
	"github.com/kvrangedb/kvr/internal/memtable"
	"github.com/kvrangedb/kvr/internal/pack"
	"github.com/kvrangedb/kvr/internal/record"
	"github.com/kvrangedb/kvr/lsmindex"
)

// recover builds the first state from the newest manifest and the log after it. It writes nothing.
func (db *DB) recover() error {
	head, err := manifest.Find(db.dev, db.store)
	if err != nil {
		return err
	}
	db.epoch = head.LastEpoch + 1
	db.objects = record.NewObjects(db.dev, db.super.Layout.Span, db.first(record.Object))
	db.index = db.newIndex()
	m, err := head.Read(db.objects)
	if err != nil {
		return err
	}
	if m.Partial && !db.opts.partial {
		return fmt.Errorf("%w: it is a backup that was not finished; run the backup again", ErrIncompatible)
	}
	version, directory, err := db.index.Load(m.Directory, lsmindex.LoadOptions{Salvage: db.opts.Salvage})
	if err != nil {
		return err
	}
	w := &db.work
	if w.ledger, err = ledger.Load(db.objects, m.Ledger); db.passOver(err, "the garbage ledger") != nil {
		return err
	}
	w.directory, w.body, w.homeBytes, w.closedLogs = directory, head.Body, m.HomeBytes, nil
	w.partial = db.opts.partial && (m.Partial || head.ID.Epoch == 0)
	s := &state{index: version, marks: m.Marks}
	if err := db.replay(s, head, m); err != nil {
		return err
	}
	db.commits.active = db.newTable(0, 0)
	s.tables = append([]*table{db.commits.active}, s.tables...)
	db.install(s)
	db.noteSpace()
	if db.opts.ReadOnly {
		return nil
	}
	for _, extent := range m.Trash {
		w.trash = append(w.trash, trash{Extent: extent, durable: true})
	}
	w.manifests = manifest.NewWriter(db.dev, head, db.super.Shared)
	w.coldEnd = db.first(record.Cold)
	db.log = commitlog.New(commitlog.Config{
		Device: db.dev, Layout: db.super.Layout, First: db.first(record.Log), Cutter: db.newCutter(),
		CommitLock: &db.commits.mu, Fenced: db.super.Shared,
	})
	return nil
}

func (db *DB) newCutter() ledger.Cutter {
	return ledger.Cutter{Size: db.sizes.stretch, PackSize: db.super.Layout.PackSize, Limits: db.limits}
}

// passOver returns err, unless it is damage and the store is being salvaged.
func (db *DB) passOver(err error, what string) error {
	if !db.opts.Salvage || !isDamage(err) {
		return err
	}
	db.salvaged = append(db.salvaged, Damage{Err: fmt.Errorf("%s: %w", what, err)})
	return nil
}

// replay gives s a sealed memtable for each log that is not in the index, and marks the ends of the epochs that
// did not close cleanly.
func (db *DB) replay(s *state, head manifest.Head, m *manifest.Manifest) error {
	const lost = "the commits from here on are lost"
	for _, closed := range m.Closed {
		tail, err := commitlog.Read(db.dev, db.super.Layout, closed.First, closed.Count)
		if err == nil && len(tail.Ops) < closed.Ops {
			err = closed.First.Damaged("starts a log that has lost entries")
		}
		tail.Ops = tail.Ops[:min(len(tail.Ops), closed.Ops)]
		if db.addReplayed(s, tail); err != nil {
			return db.passOver(err, lost)
		}
	}
	if !m.Clean {
		first := record.ID{Kind: record.Log, Store: db.store, Epoch: head.ID.Epoch, Number: m.LogStart}
		tail, err := commitlog.Read(db.dev, db.super.Layout, first, commitlog.ToEnd)
		if err := db.passOver(err, lost); err != nil {
			return err
		}
		if err := db.passOver(db.endAtLostHome(tail), lost); err != nil {
			return err
		}
		db.addReplayed(s, tail)
		mark := markEnd(tail, m)
		mark.ObjectEnd = db.objects.Extent(head.Body).End().Number
		s.marks = append(s.marks, mark)
		db.opts.Logger.Info("recovered after an unclean end", "epoch", first.Epoch, "operations", len(tail.Ops))
	}
	for epoch := head.ID.Epoch + 1; epoch < db.epoch; epoch++ {
		s.marks = append(s.marks, manifest.Mark{Epoch: epoch})
	}
	return nil
}

// endAtLostHome cuts tail before the first commit that names a home which the device lost.
func (db *DB) endAtLostHome(tail *commitlog.Tail) error {
	commitStart := 0
	for i, op := range tail.Ops {
		// A home is written before its log entry, so it is durable if that is.
		if op.Op == pack.PutHome && op.At.ID.Number >= tail.Durable {
			home, stamp, err := db.readHome(db.homeID(op.Key))
			if errors.Is(err, ErrNotFound) {
				err = nil
			}
			if !bytes.Equal(home.Key, op.Key) || stamp != (pack.Stamp{Epoch: op.At.ID.Epoch, Ticket: op.Ticket}) {
				tail.Ops = tail.Ops[:commitStart]
				return err
			}
		}
		if op.Last {
			commitStart = i + 1
		}
	}
	return nil
}

// markEnd returns the mark of the epoch whose last manifest is m, and whose log ends with tail.
func markEnd(tail *commitlog.Tail, m *manifest.Manifest) manifest.Mark {
	end := tail.Extent().End()
	mark := manifest.Mark{Epoch: end.Epoch, LogEnd: end.Number, ColdEnd: m.ColdEnd, LastTicket: m.LastTicket}
	var tickets []uint64
	for _, op := range tail.Ops {
		if op.Op == pack.PutHome {
			tickets = append(tickets, op.Ticket)
		}
	}
	// Homes are written outside the commit lock, so tickets reach the log out of order, and some never do.
	slices.Sort(tickets)
	for _, ticket := range tickets {
		for mark.LastTicket++; mark.LastTicket < ticket; mark.LastTicket++ {
			mark.Holes = append(mark.Holes, mark.LastTicket)
		}
	}
	return mark
}

func (db *DB) addReplayed(s *state, tail *commitlog.Tail) {
	if len(tail.Ops) == 0 {
		return
	}
	size := 0
	for _, op := range tail.Ops {
		size += memtableRoom(op.Op, op.Key, op.Extra)
	}
	t := &table{Table: memtable.New(size, len(tail.Ops)), replayed: true, stretches: tail.Stretches(db.newCutter())}
	for i := range tail.Ops {
		t.apply(&tail.Ops[i], memtable.Hash(tail.Ops[i].Key))
	}
	t.Publish()
	s.tables = slices.Insert(s.tables, 0, t)
	db.work.closedLogs = append(db.work.closedLogs, manifest.ClosedLog{Extent: tail.Extent(), Ops: len(tail.Ops)})
}
