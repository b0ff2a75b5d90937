package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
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

// copyIndexCache is small, as a copy is read only where a salvage keeps notes in it.
const copyIndexCache = 16 << 20

func (db *DB) copyTo(ctx context.Context, location string, progress Progress, pastDamage bool) (report *Report, err error) {
	_ = db.layer.flush() // what cannot be stored is no reason not to copy the rest
	var from query.Snapshot
	if err := from.Open(db.queries, nil); err != nil {
		return nil, err
	}
	defer from.Close()
	c := copier{db: db, from: &from, pastDamage: pastDamage, progress: check.Progress(progress), found: db.salvaged.report()}
	if err := c.stopAtDamage(); err != nil {
		return nil, err
	}
	given := Options{
		Shared: db.super.Shared, Memory: db.opts.Memory, IndexCacheSize: copyIndexCache, ValueCacheSize: -1, Logger: db.opts.Logger,
		Compression: db.opts.Compression,
	}
	opts, err := given.resolve()
	if err != nil {
		return nil, err
	}
	c.to.db, err = (&opening{opts: opts, env: realWorld, forBackup: true}).openAt(location)
	if err != nil {
		return nil, fmt.Errorf("open the copy: %w", err)
	}
	// Progress is the caller's, and may panic.
	defer func() {
		if closeErr := c.to.db.Close(); closeErr != nil {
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
	db         *DB
	to         destination
	from       *query.Snapshot
	pastDamage bool
	progress   check.Progress
	found      check.Report
}

func (c *copier) run(ctx context.Context) error {
	// An earlier backup may have left keys.
	if err := c.to.db.DeleteRange(nil, nil); err != nil {
		return err
	}
	remains := salvage.Config{
		Remains: c.db.salvaged.Remains, Values: c.db.values, Catalog: c.db.catalog, From: c.from.Moment(),
		To: &c.to, Report: &c.found, Progress: c.progress,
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
	if err := errors.Join(c.stopAtDamage(), c.to.Commit()); err != nil {
		return err
	}
	if err := salvage.Rebuild(ctx, remains); err != nil {
		return c.db.states.OrClosed(err)
	}
	if err := c.to.db.Sync(); err != nil {
		return err
	}
	return c.to.db.catalog.Do(c.to.db.catalog.FinishBackup)
}

func (c *copier) hasCopied(e *index.Entry) (length int, ok bool) {
	value, err := c.to.AppendValue(nil, e.Key)
	return len(value), err == nil
}

func (c *copier) add(e *index.Entry, value []byte) error {
	l, placement := values.Locate(e), homes.Cold
	switch {
	case l.Away || l.Place == pack.AtHome:
		placement = homes.Hot
	case l.Place == pack.InIndex || len(value) < pack.InlineBelow:
		placement = homes.Inline
	}
	c.to.Put(e.Key, value, l.Tag, placement)
	if c.to.IsFull() {
		return c.to.Commit()
	}
	return c.stopAtDamage()
}

func (c *copier) stopAtDamage() error {
	if c.pastDamage || len(c.found.Damage) == 0 {
		return nil
	}
	return &DamageError{newDamage(c.found.Damage[0])}
}

// destination is the store that a backup fills, in batches. It is a salvage.Destination.
type destination struct {
	db    *DB
	batch Batch
}

// copyBatchSize is how many bytes are committed together.
const copyBatchSize = 256 << 10

func (d *destination) Put(key, value, tag []byte, placement homes.Placement) {
	d.batch.PutWith(key, value, PutOptions{Placement: Placement(placement), Tag: tag})
}

func (d *destination) Delete(key []byte) { d.batch.Delete(key) }
func (d *destination) IsFull() bool      { return d.batch.Size() >= copyBatchSize }

func (d *destination) Commit() error {
	defer d.batch.Reset()
	return d.db.Apply(&d.batch)
}

func (d *destination) AppendValue(dst, key []byte) ([]byte, error) { return d.db.AppendValue(dst, key) }

// keysPerIterator keeps a scan from holding on to all the index and the tables that its visit replaces.
const keysPerIterator = 1 << 14

func (d *destination) Scan(keys index.Range, visit func(key, value []byte) error) (err error) {
	for more := true; more && err == nil; {
		keys.Start, err = d.scanSome(keys, visit)
		more = keys.Start != nil
	}
	return err
}

// scanSome returns the first key that it did not visit, or nil at the end.
func (d *destination) scanSome(keys index.Range, visit func(key, value []byte) error) (next []byte, err error) {
	it, err := d.db.NewIter(&IterOptions{LowerBound: keys.Start, UpperBound: keys.End})
	if err != nil {
		return nil, err
	}
	defer it.Close()
	for ok, left := it.First(), keysPerIterator; ok; ok, left = it.Next(), left-1 {
		if left == 0 {
			return slices.Clone(it.Key()), nil
		}
		value, err := it.Value()
		if err == nil {
			err = visit(it.Key(), value)
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, it.Err()
}
