package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/internal/manifest"
	"github.com/kvrangedb/kvr/internal/record"
)

// sweep lists the device, deletes what the epochs that crashed wrote past their ends, and then drops their marks.
func (db *DB) sweep() error {
	marks := db.current.Load().marks
	err := db.maintain(db.beginEpoch)
	if errors.Is(err, ErrNoSpace) {
		// The leftovers may be what fills the device. No later recovery could want them.
		if err = errors.Join(db.maintain(db.emptyTrash), db.deleteLost(marks)); err == nil {
			err = db.maintain(db.beginEpoch)
		}
	}
	if err != nil || len(marks) == 0 {
		return err
	}
	if err := db.deleteLost(marks); err != nil {
		return err
	}
	return db.maintain(func() error {
		db.commits.mu.Lock()
		db.publish(func(s *state) { s.marks = nil })
		db.commits.mu.Unlock()
		db.work.dirty = true
		return db.settle()
	})
}

func (db *DB) deleteLost(marks manifest.Marks) error {
	kinds := []record.Kind{record.Log, record.Cold, record.Object}
	if !db.super.Shared {
		kinds = append(kinds, record.Home, record.Manifest, record.Hint)
	}
	// The hint that makes old manifests needless must be durable before they go.
	if err := db.dev.Flush(); err != nil {
		return err
	}
	for _, kind := range kinds {
		err := db.dev.List(record.Prefix(kind, db.store), func(key []byte) error {
			if db.closed.Load() {
				return ErrClosed
			}
			if id, ok := record.ParseKey(key); ok {
				return db.sweepRecord(id, marks)
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("sweep %v records: %w", kind, err)
		}
	}
	return nil
}

func (db *DB) sweepRecord(id record.ID, marks manifest.Marks) error {
	isLost := func() (bool, error) { return marks.LostRecord(id), nil }
	switch id.Kind {
	case record.Manifest, record.Hint:
		return db.maintain(func() error {
			if !db.work.manifests.Passed(id) {
				return nil
			}
			return db.dev.Delete(id.Key())
		})
	case record.Home:
		isLost = func() (bool, error) {
			_, stamp, err := db.readHome(id)
			// A damaged home answers for no key.
			if errors.Is(err, ErrNotFound) || isDamage(err) {
				return false, nil
			}
			return marks.LostHome(stamp), err
		}
	}
	if lost, err := isLost(); !lost || err != nil {
		return err
	}
	return db.maintain(func() error {
		// Write-back may have replaced the home since.
		if lost, err := isLost(); !lost || err != nil {
			return err
		}
		db.meters.swept.Add(1)
		return db.dev.Delete(id.Key())
	})
}
