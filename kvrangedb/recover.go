package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// findManifest returns the newest manifest, if the options allow opening the store that it describes.
func (db *DB) findManifest() (manifest.Head, *manifest.Manifest, error) {
	objects := record.NewObjects(db.dev, db.super.Layout.Span, record.ID{})
	head, m, err := manifest.Newest(db.dev, objects, db.store)
	if err == nil && m.Pending.Epoch != 0 && !db.opts.ReadOnly {
		if err = db.awaitDecision(m.Pending); err == nil {
			head, m, err = manifest.Newest(db.dev, objects, db.store)
		}
	}
	if err != nil {
		return head, nil, err
	}
	return head, m, db.checkOpenable(head, m)
}

func (db *DB) checkOpenable(head manifest.Head, m *manifest.Manifest) error {
	opts := &db.opts
	// A store made for a handover exists only through one.
	m.Retired = m.Retired || head.ID.Epoch == 0 && opts.Name != ""
	switch {
	case m.Partial && !opts.partial:
		return fmt.Errorf("%w: it is a backup that was not finished; run the backup again", ErrIncompatible)
	case m.Pending.Epoch != 0 && !opts.ReadOnly:
		return fmt.Errorf("%w: store %q is splitting or merging with it", ErrLocked, m.Pending.Decider)
	case (opts.mustBeNew && !m.Retired || opts.partial && !m.Partial) && head.ID.Epoch != 0:
		return ErrNotEmpty
	case opts.ReadOnly || opts.MustExist:
		if err := db.checkExists(m); err != nil {
			return err
		}
	}
	if m.Retired = m.Retired || opts.mustBeNew; m.Retired {
		m.Start, m.End, m.Frozen, m.Retired = nil, nil, false, opts.opener != nil
	}
	if m.Frozen && !opts.ReadOnly && opts.opener == nil {
		return fmt.Errorf("%w: %q is a checkpoint; it can only be read", ErrReadOnly, opts.Name)
	}
	return nil
}

// recover builds the first state from the newest manifest and the log after it. It writes nothing, but to fence
// the last writer of a shared store.
func (db *DB) recover() error {
	head, m, err := db.findManifest()
	if err != nil {
		return err
	}
	db.epoch = head.LastEpoch + 1
	db.objects = record.NewObjects(db.dev, db.super.Layout.Span, db.first(record.Object))
	db.index = db.newIndex()
	db.work.manifests = manifest.NewWriter(db.dev, head, db.super.Shared)
	switch {
	case !db.super.Shared || db.opts.Salvage || m.Frozen && db.opts.ReadOnly:
	case db.opts.ReadOnly:
		return db.openReplica()
	default:
		if head, m, err = db.takeOver(head, m); err == nil {
			err = db.checkOpenable(head, m)
		}
		if err != nil {
			return err
		}
	}
	version, directory, err := db.index.Load(m.Directory, lsm.LoadOptions{Salvage: db.opts.Salvage})
	if err != nil {
		return err
	}
	w := &db.work
	if w.ledger, err = ledger.Load(db.objects, m.Ledger); db.passOver(err, "the garbage ledger") != nil {
		return err
	}
	w.directory, w.body, w.homeBytes, w.closedLogs = directory, head.Body, m.HomeBytes, nil
	w.partial = db.opts.partial && (m.Partial || head.ID.Epoch == 0)
	if w.family = m.Family; m.Handover.Outcome == manifest.Undecided {
		w.family.Handover.Outcome = manifest.Aborted
	}
	s := &state{index: version, bounds: w.keys(), marks: m.Marks, manifest: head.ID}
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
	w.loadTrash(m)
	// The device may be too full for another manifest until this is deleted.
	w.trashIsDurable(head.ID)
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

const lost = "the commits from here on are lost"

// replayClosed gives s a sealed memtable for each closed log of m, and reports whether all were whole.
func (db *DB) replayClosed(s *state, m *manifest.Manifest) (whole bool, err error) {
	for _, closed := range m.Closed {
		tail, err := commitlog.Read(db.dev, db.super.Layout, closed.First, closed.Count)
		if err == nil && len(tail.Ops) < closed.Ops {
			err = closed.First.Damaged("starts a log that has lost entries")
		}
		tail.Ops = tail.Ops[:min(len(tail.Ops), closed.Ops)]
		if db.addReplayed(s, tail); err != nil {
			return false, db.passOver(err, lost)
		}
	}
	return true, nil
}

// replay gives s a sealed memtable for each log that is not in the index, and marks the ends of the epochs that
// did not close cleanly.
func (db *DB) replay(s *state, head manifest.Head, m *manifest.Manifest) error {
	if whole, err := db.replayClosed(s, m); !whole {
		return err
	}
	if !m.Clean {
		first := record.ID{Kind: record.Log, Store: db.store, Epoch: head.ID.Epoch, Number: m.LogStart}
		tail, err := commitlog.Read(db.dev, db.super.Layout, first, commitlog.ToEnd)
		if err == nil && db.super.Shared && !db.opts.ReadOnly {
			err = db.sealLog(tail)
		}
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
	t := &table{Table: memtable.New(roomFor(tail.Ops), len(tail.Ops)), replayed: true, stretches: tail.Stretches(db.newCutter())}
	t.replay(tail.Ops)
	s.tables = slices.Insert(s.tables, 0, t)
	db.work.closedLogs = append(db.work.closedLogs, manifest.ClosedLog{Extent: tail.Extent(), Ops: len(tail.Ops)})
}
