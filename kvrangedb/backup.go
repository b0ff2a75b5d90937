package kvrangedb

import (
	"context"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/salvage"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Backup copies the store, as it is when the call begins, into a new one at location. Reads and writes go on
// meanwhile. The copy is an ordinary store, with its packs in key order; until it is whole, Open refuses it.
// The location must hold no store, or an unfinished backup. Damage ends the backup with a [DamageError].
func (db *DB) Backup(ctx context.Context, location string, progress Progress) error {
	_, err := db.copyTo(ctx, location, progress, false)
	return err
}

// Salvage is Backup of all that can still be read. If the store does not open, open it with [Options.Salvage].
//
// Where the index is lost, Salvage reads every pack and home, and takes the newest value that it finds for each key:
// see [Damage.Unsure]. The report names what is missing or unsure. The copy can replace the store if it is [Report.Whole].
func (db *DB) Salvage(ctx context.Context, location string, progress Progress) (*Report, error) {
	return db.copyTo(ctx, location, progress, true)
}

func (db *DB) copyTo(ctx context.Context, location string, progress Progress, pastDamage bool) (report *Report, err error) {
	var from query.Snapshot
	if err := from.Open(db.queries, nil); err != nil {
		return nil, err
	}
	defer from.Close()
	c := copier{db: db, from: &from, pastDamage: pastDamage, progress: check.Progress(progress), found: db.salvaged.report()}
	if err := c.stopAtDamage(); err != nil {
		return nil, err
	}
	opts, err := (&Options{Shared: db.super.Shared, ValueCacheSize: -1, Logger: db.opts.Logger}).resolve()
	if err != nil {
		return nil, err
	}
	c.to, err = (&opening{opts: opts, env: realWorld, forBackup: true}).openAt(location)
	if err != nil {
		return nil, fmt.Errorf("open the copy: %w", err)
	}
	// Progress is the caller's, and may panic.
	defer func() {
		if closeErr := c.to.Close(); closeErr != nil {
			report, err = nil, errors.Join(err, closeErr)
		}
	}()
	if err := c.run(ctx); err != nil {
		return nil, err
	}
	return newReport(&c.found), nil
}

// copier fills the destination of a backup.
type copier struct {
	db, to     *DB
	from       *query.Snapshot
	pastDamage bool
	progress   check.Progress
	found      check.Report
	batch      Batch
}

// copyBatchSize is how many bytes are committed together.
const copyBatchSize = 256 << 10

func (c *copier) run(ctx context.Context) error {
	// An earlier backup may have left keys.
	if err := c.to.DeleteRange(nil, nil); err != nil {
		return err
	}
	remains := salvage.Config{
		Remains: c.db.salvaged.Remains, Values: c.db.values, Catalog: c.db.catalog, From: c.from.Moment(),
		To: kvStore{c.to}, Report: &c.found, Progress: c.progress,
	}
	visitor := check.Visitor{Visit: c.add, Progress: c.progress}
	if remains.HomesUnknown {
		if err := salvage.CopyHomes(ctx, remains); err != nil {
			return err
		}
		visitor.Has = c.hasCopied
	}
	if err := check.Walk(ctx, c.from, &c.found, visitor); err != nil {
		return err
	}
	if err := errors.Join(c.stopAtDamage(), c.to.Apply(&c.batch)); err != nil {
		return err
	}
	if err := salvage.Rebuild(ctx, remains); err != nil {
		return c.db.states.OrClosed(err)
	}
	if err := c.to.Sync(); err != nil {
		return err
	}
	return c.to.catalog.Do(c.to.catalog.FinishBackup)
}

func (c *copier) hasCopied(e *index.Entry) (length int, ok bool) {
	value, err := c.to.Get(e.Key)
	return len(value), err == nil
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
	if c.pastDamage || len(c.found.Damage) == 0 {
		return nil
	}
	return &DamageError{newDamage(c.found.Damage[0])}
}
