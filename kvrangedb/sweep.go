package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// sweep deletes what crashes have left behind.
func (db *DB) sweep() error {
	if err := db.sweepEpochs(); err != nil || db.opts.opener != nil {
		return err
	}
	return db.maintain(db.sweepRetired)
}

// sweepRetired finishes the work of the relatives that crashed as they ceased to exist, since no one will open them.
func (db *DB) sweepRetired() error {
	if len(db.work.family.Relatives) == 0 {
		return nil
	}
	return db.eachRelative(func(store uint32, m *manifest.Manifest) error {
		if !m.Retired || m.Clean && len(m.Marks)+len(m.Released) == 0 {
			return nil
		}
		super, err := manifest.LoadSuper(db.dev, store)
		if err != nil {
			return err
		}
		retired, err := db.openRelative(super.Name, mustBeNew)
		if errors.Is(err, ErrNotEmpty) {
			return nil // the name is in use again
		} else if err != nil {
			return err
		}
		return errors.Join(retired.sweep(), retired.Close())
	})
}

// sweepEpochs lists the device, deletes what the epochs that crashed wrote past their ends, and drops their marks.
func (db *DB) sweepEpochs() error {
	marks := db.current.Load().marks
	err := db.maintain(db.beginEpoch)
	if errors.Is(err, ErrNoSpace) {
		// The leftovers may be what fills the device. No later recovery could want them.
		// The manifest that lists the trash is durable only once deleteLost has flushed it.
		if err = db.deleteLost(marks); err == nil {
			err = db.maintain(func() error { return errors.Join(db.emptyTrash(), db.beginEpoch()) })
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
	isManifest := id.Kind == record.Manifest || id.Kind == record.Hint
	if lost, err := db.isLost(id, marks); err != nil || !lost && !isManifest {
		return err
	}
	return db.maintain(func() error {
		// Write-back may have replaced a home since.
		if lost, err := db.isLost(id, marks); err != nil || !lost && !db.work.manifests.Passed(id) {
			return err
		}
		if !isManifest {
			db.meters.swept.Add(1)
		}
		return db.dev.Delete(id.Key())
	})
}

func (db *DB) isLost(id record.ID, marks manifest.Marks) (bool, error) {
	switch {
	case id.Kind == record.Home:
		_, stamp, err := db.readHome(id)
		// A damaged home answers for no key.
		if errors.Is(err, ErrNotFound) || isDamage(err) {
			return false, nil
		}
		return marks.LostHome(stamp), err
	case id.Kind == record.Log && db.super.Shared && marks.LostRecord(id):
		seal, err := commitlog.IsSeal(db.dev, id)
		return !seal, err
	}
	return marks.LostRecord(id), nil
}
