package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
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

func (db *DB) copyTo(ctx context.Context, location string, progress Progress, salvage bool) (report *Report, err error) {
	var from query.Snapshot
	if err := from.Open(db.queries, nil); err != nil {
		return nil, err
	}
	defer from.Close()
	if !salvage && len(db.salvaged) > 0 {
		return nil, db.salvaged[0].Err
	}
	opts, err := (&Options{Shared: db.super.Shared, ValueCacheSize: -1, Logger: db.opts.Logger}).resolve()
	if err != nil {
		return nil, err
	}
	to, err := (&opening{opts: opts, env: realWorld, forBackup: true}).openAt(location)
	if err != nil {
		return nil, fmt.Errorf("open the copy: %w", err)
	}
	// Progress is the caller's, and may panic.
	defer func() {
		if closeErr := to.Close(); closeErr != nil {
			report, err = nil, errors.Join(err, closeErr)
		}
	}()
	c := copier{to: to, salvage: salvage, found: check.Report{Damage: slices.Clone(db.salvaged)}}
	if err := c.run(ctx, &from, progress); err != nil {
		return nil, err
	}
	return newReport(&c.found), nil
}

// copier fills the destination of a backup.
type copier struct {
	to      *DB
	salvage bool
	found   check.Report
	batch   Batch
}

// copyBatchSize is how many bytes are committed together.
const copyBatchSize = 256 << 10

func (c *copier) run(ctx context.Context, from *query.Snapshot, progress Progress) error {
	// An earlier backup may have left keys.
	if err := c.to.DeleteRange(nil, nil); err != nil {
		return err
	}
	if err := check.Walk(ctx, from, &c.found, check.Progress(progress), c.add); err != nil {
		return err
	}
	if err := errors.Join(c.stopAtDamage(), c.to.Apply(&c.batch), c.to.Sync()); err != nil {
		return err
	}
	return c.to.catalog.Do(c.to.catalog.FinishBackup)
}

func (c *copier) add(e *index.Entry, value []byte) error {
	l := values.Locate(e)
	opts := PutOptions{Placement: Cold, Tag: l.Tag}
	if l.Away || e.Flags&index.Direct != 0 {
		opts.Placement = Hot
	}
	c.batch.PutWith(e.Key, value, opts)
	if c.batch.Size() < copyBatchSize {
		return c.stopAtDamage()
	}
	defer c.batch.Reset()
	return c.to.Apply(&c.batch)
}

func (c *copier) stopAtDamage() error {
	if c.salvage || len(c.found.Damage) == 0 {
		return nil
	}
	return fmt.Errorf("%w; salvage copies the rest: %v", ErrCorrupt, newDamage(c.found.Damage[0]))
}
