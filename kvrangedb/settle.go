package kvrangedb

import (
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// beginEpoch writes the epoch's first manifest, which records where the last epoch ended, unless that is done.
func (db *DB) beginEpoch() error {
	w := &db.work
	if w.begun.Load() {
		return nil
	}
	if err := w.manifests.Take(); err != nil {
		return err
	}
	if err := db.writeManifest(false); err != nil {
		return err
	}
	w.begun.Store(true)
	return nil
}

// writeManifest makes the current index durable.
func (db *DB) writeManifest(clean bool) error {
	w, s := &db.work, db.current.Load()
	from := db.objects.Next()
	directory, oldPages := s.index.Save(w.directory)
	saved := w.ledger.Save(db.objects)
	if err := db.objects.Wait(); err != nil {
		db.discardBetween(from, db.objects.Next())
		return err
	}
	w.directory = directory
	db.discardObjects(slices.Concat(oldPages, w.ledger.Commit(saved), []record.Ref{w.body}), 0)
	m := manifest.Manifest{
		Clean: clean, Partial: w.partial, Closed: w.closedLogs, LogStart: w.logStart, LastTicket: s.lastTicket,
		ColdEnd: w.coldEnd.Number, HomeBytes: w.homeBytes, Marks: s.marks, Directory: directory.Pages(), Ledger: saved.Pages,
		Family: w.family,
	}
	m.Trash, m.Released = w.listTrash()
	w.body, w.dirty = db.objects.Put(m.Append(nil)), true
	if err := db.objects.Wait(); err != nil {
		return err
	}
	if err := w.manifests.Commit(w.body); err != nil {
		return err
	}
	w.trashIsDurable(w.manifests.Head())
	w.dirty, w.unsettled = false, 0
	db.meters.manifests.Add(1)
	return nil
}

// settle makes the current index durable, and deletes what that frees.
func (db *DB) settle() error {
	// Trash that a relative may share takes a second manifest.
	for pass := 0; pass == 0 || pass == 1 && db.work.dirty; pass++ {
		var err error
		if db.work.dirty {
			err = db.writeManifest(false)
		}
		if err = errors.Join(err, db.emptyTrash()); err != nil {
			return err
		}
	}
	return nil
}

// settleIfCostly settles if the device may need the room that replaced objects take.
func (db *DB) settleIfCostly() error {
	if db.work.unsettled > 0 && db.tight() {
		return db.settle()
	}
	return nil
}
