package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// Backup copies the store, as it is when the call begins, into a new one at location. Reads and writes go on
// meanwhile. The copy is an ordinary store, with its packs in key order; until it is whole, Open refuses it.
// The location must hold no store, or an unfinished backup. Damage ends the backup: see [DB.Salvage].
func (db *DB) Backup(ctx context.Context, location string, progress Progress) error {
	_, err := db.copyTo(ctx, location, progress, false)
	return err
}

// Salvage is Backup of all that can still be read. The report names what was left out. If the store does not open,
// open it with [Options.Salvage].
func (db *DB) Salvage(ctx context.Context, location string, progress Progress) (*Report, error) {
	return db.copyTo(ctx, location, progress, true)
}

func (db *DB) copyTo(ctx context.Context, location string, progress Progress, salvage bool) (*Report, error) {
	snapshot, err := db.NewSnapshot()
	if err != nil {
		return nil, err
	}
	defer snapshot.Close()
	if !salvage && len(db.salvaged) > 0 {
		return nil, db.salvaged[0].Err
	}
	to, err := Open(location, &Options{partial: true, Shared: db.super.Shared, ValueCacheSize: -1, Logger: db.opts.Logger})
	if err != nil {
		return nil, fmt.Errorf("open the copy: %w", err)
	}
	report := &Report{Damage: slices.Clone(db.salvaged)}
	if err := errors.Join(snapshot.fill(ctx, to, report, progress, salvage), to.Close()); err != nil {
		return nil, err
	}
	return report, nil
}

func (s *Snapshot) fill(ctx context.Context, to *DB, report *Report, progress Progress, salvage bool) error {
	if err := to.DeleteRange(nil, nil); err != nil {
		return err
	}
	stopAtDamage := func() error {
		if !salvage && len(report.Damage) > 0 {
			return fmt.Errorf("%w; salvage copies the rest: %v", ErrCorrupt, report.Damage[0])
		}
		return nil
	}
	var b Batch
	err := s.readAll(ctx, report, progress, func(_ *scan, e *lsm.Entry, value []byte) error {
		l := locate(e)
		opts := PutOptions{Placement: Cold, Tag: l.tag}
		if l.Away || e.Flags&lsm.Direct != 0 {
			opts.Placement = Hot
		}
		if b.PutWith(e.Key, value, opts); b.Size() < 256<<10 {
			return stopAtDamage()
		}
		defer b.Reset()
		return to.Apply(&b)
	})
	if err != nil {
		return err
	}
	if err := errors.Join(stopAtDamage(), to.Apply(&b), to.Sync()); err != nil {
		return err
	}
	return to.maintain(func() error {
		to.work.partial = false
		return to.writeManifest(false)
	})
}
