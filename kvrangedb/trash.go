package kvrangedb

import (
	"math"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// trash is records that nothing new refers to. They are deleted once a durable manifest agrees, and no reader is
// left that could need them. Until then every manifest lists them, so that a crash leaks nothing.
type trash struct {
	record.Extent
	stage trashStage
	// The first index version that does not need them. It is 0 if no reader of this process ever did.
	diedAt uint64
	// The first durable manifest that does not need them, and when it was written.
	droppedIn record.ID
	droppedAt time.Time
}

type trashStage uint8

const (
	// dropped is needed by the durable manifest, and held is not.
	dropped trashStage = iota
	held
	// Records that a relative may share have two more stages: released is needed by no reader of this store, and
	// disowned is known to the relatives to be so. Of the stores that shared a record, the last to disown it finds
	// that no other has it, and deletes it.
	released
	disowned
)

func (db *DB) discard(extent record.Extent, diedAt uint64) {
	w := &db.work
	w.dirty = true
	if n := len(w.trash); n > 0 {
		last := &w.trash[n-1]
		if last.stage == dropped && last.diedAt == diedAt && last.End() == extent.First && last.Count < math.MaxInt32-extent.Count {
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

// discardBetween discards what a step wrote before it failed. No manifest ever had that, so it can go at once: it
// may have taken the room that the next manifest needs.
func (db *DB) discardBetween(from, to record.ID) {
	if to != from {
		db.work.dirty = true
		db.work.trash = append(db.work.trash, trash{Extent: record.Extent{First: from, Count: uint32(to.Number - from.Number)}, stage: held})
	}
}

func (w *work) loadTrash(m *manifest.Manifest) {
	w.trash = nil
	for _, extent := range m.Trash {
		w.trash = append(w.trash, trash{Extent: extent})
	}
	for _, extent := range m.Released {
		w.trash = append(w.trash, trash{Extent: extent, stage: released})
	}
}

// listTrash returns the trash as a manifest has it.
func (w *work) listTrash() (needed, releasedTrash []record.Extent) {
	for _, t := range w.trash {
		if t.stage < released {
			needed = append(needed, t.Extent)
		} else {
			releasedTrash = append(releasedTrash, t.Extent)
		}
	}
	return needed, releasedTrash
}

// trashIsDurable moves the trash on, now that a manifest which lists it is durable.
func (w *work) trashIsDurable(head record.ID) {
	now := time.Now()
	for i := range w.trash {
		switch t := &w.trash[i]; t.stage {
		case dropped:
			t.stage, t.droppedIn, t.droppedAt = held, head, now
		case released:
			t.stage = disowned
		}
	}
}

// inUse returns a test of whether a reader, here or in a replica, may still need some trash.
func (db *DB) inUse() (func(trash) bool, error) {
	var readers []*state
	if !db.closed.Load() {
		readers = db.oldReaders()
	}
	var pin record.ID
	var pinned bool
	if db.super.Shared && !db.work.family.Retired {
		var err error
		if pin, pinned, err = lease.OldestPin(db.dev, db.store); err != nil {
			return nil, err
		}
	}
	return func(t trash) bool {
		return pinned && pin.Compare(t.droppedIn) < 0 && time.Since(t.droppedAt) < db.opts.ReplicaHold ||
			slices.ContainsFunc(readers, func(s *state) bool { return db.mayRead(s, t.First, t.diedAt) })
	}, nil
}

func (db *DB) emptyTrash() error {
	w := &db.work
	if len(w.trash) == 0 {
		return nil
	}
	inUse, err := db.inUse()
	if err != nil {
		return err
	}
	var inFamily extentSet
	var familyErr error
	if slices.ContainsFunc(w.trash, func(t trash) bool { return t.stage == disowned }) {
		inFamily, familyErr = db.familyRecords()
	}
	queue := record.NewQueue(db.dev)
	var kept []trash
	for _, t := range w.trash {
		switch {
		case t.stage == dropped, t.stage == released, t.stage == held && inUse(t), t.stage == disowned && familyErr != nil:
			kept = append(kept, t)
		case t.stage == held && db.mayShare(t.First):
			t.stage, w.dirty = released, true
			kept = append(kept, t)
		default:
			for i := range uint64(t.Count) {
				if id := t.First.Plus(i); t.stage == held || !inFamily.contains(id) {
					queue.Delete(id)
				}
			}
		}
	}
	if err := queue.Wait(); err != nil {
		return err
	}
	w.trash = kept
	return familyErr
}
