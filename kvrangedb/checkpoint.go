package kvrangedb

import (
	"errors"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/internal/manifest"
	"github.com/kvrangedb/kvr/internal/record"
)

// trash is records that nothing new refers to. They are deleted once a durable manifest agrees, and no reader is
// left that could need them. Until then every manifest lists them, so that a crash leaks nothing.
type trash struct {
	record.Extent
	// The first index version that does not need them. It is 0 if no reader ever did.
	diedAt  uint64
	durable bool
}

func (db *DB) discard(extent record.Extent, diedAt uint64) {
	w := &db.work
	w.dirty = true
	if n := len(w.trash); n > 0 {
		last := &w.trash[n-1]
		if !last.durable && last.diedAt == diedAt && last.End() == extent.First && last.Count < math.MaxInt32-extent.Count {
			last.Count += extent.Count
			return
		}
	}
	w.trash = append(w.trash, trash{Extent: extent, diedAt: diedAt})
}

func (db *DB) discardObjects(refs []record.Ref, diedAt uint64) {
	slices.SortFunc(refs, func(a, b record.Ref) int { return a.ID().Compare(b.ID()) })
	for _, ref := range refs {
		if !ref.IsZero() {
			db.discard(db.objects.Extent(ref), diedAt)
			db.work.unsettled += int64(ref.Size)
		}
	}
}

// discardBetween discards what a step wrote before it failed.
func (db *DB) discardBetween(from, to record.ID) {
	if to != from {
		db.discard(record.Extent{First: from, Count: uint32(to.Number - from.Number)}, 0)
	}
}

// beginEpoch writes the epoch's first manifest, which records where the last epoch ended, unless that is done.
func (db *DB) beginEpoch() error {
	w := &db.work
	if w.begun.Load() {
		return nil
	}
	if err := w.manifests.Take(); err != nil {
		return err
	}
	if err := db.checkpoint(false); err != nil {
		return err
	}
	w.begun.Store(true)
	return nil
}

// checkpoint makes the current index durable.
func (db *DB) checkpoint(clean bool) error {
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
	}
	for _, t := range w.trash {
		m.Trash = append(m.Trash, t.Extent)
	}
	w.body, w.dirty = db.objects.Put(m.Append(nil)), true
	if err := db.objects.Wait(); err != nil {
		return err
	}
	if err := w.manifests.Commit(w.body); err != nil {
		return err
	}
	for i := range w.trash {
		w.trash[i].durable = true
	}
	w.dirty, w.unsettled = false, 0
	db.meters.checkpoints.Add(1)
	return nil
}

// settle makes the current index durable, and deletes what that frees.
func (db *DB) settle() error {
	var err error
	if db.work.dirty {
		err = db.checkpoint(false)
	}
	return errors.Join(err, db.emptyTrash())
}

// settleIfCostly settles if the device may need the room that replaced objects take.
func (db *DB) settleIfCostly() error {
	if db.work.unsettled > 0 && db.tight() {
		return db.settle()
	}
	return nil
}

func (db *DB) emptyTrash() error {
	w := &db.work
	var readers []*state
	if !db.closed.Load() {
		readers = db.oldReaders()
	}
	free := func(t trash) bool {
		return t.durable && !slices.ContainsFunc(readers, func(s *state) bool { return db.mayRead(s, t.First, t.diedAt) })
	}
	queue := record.NewQueue(db.dev)
	var kept []trash
	for _, t := range w.trash {
		if !free(t) {
			kept = append(kept, t)
			continue
		}
		for i := range uint64(t.Count) {
			queue.Delete(t.First.Plus(i))
		}
	}
	if err := queue.Wait(); err != nil {
		return err
	}
	w.trash = kept
	return nil
}
