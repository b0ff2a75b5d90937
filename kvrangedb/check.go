package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/check"
)

// Progress hears how many keys a long call has done, of about how many. It may be nil.
type Progress func(done, total int64)

// Report is what a check, a backup or a salvage went through.
type Report struct {
	// Keys counts the keys that could be read, and Bytes their keys and values.
	Keys, Bytes int64
	// Damage is what could not be. If there is none, the store is sound.
	Damage []Damage
	// Repaired counts the damaged records that were made good again while a check ran. They cost no key.
	Repaired int64
	// Unsure is the sum of [Damage.Unsure]. Keys includes them.
	Unsure int64
	// CommitsLeftOut counts the whole commits that follow a gap in the log. [Options.SalvagePastGaps] takes them too.
	CommitsLeftOut int64
}

// Whole reports whether every key was read, and is known to have its last value. There may be damage all the same.
func (r *Report) Whole() bool {
	return !slices.ContainsFunc(r.Damage, func(d Damage) bool { return d.Key != nil || d.Range != nil || d.LostCommits })
}

// Damage is one fault. It concerns one key if Key is set, the keys of a range if Range is, any key if LostCommits is,
// and else no key. After 65,536 faults, one range covers all the rest.
type Damage struct {
	Key   []byte
	Range *KeyRange
	// Err wraps ErrCorrupt.
	Err error
	// LostCommits says that writes are lost, and that nothing tells to which keys. Those keys are missing, or have
	// earlier values, or are back though they were deleted.
	LostCommits bool
	// Unsure counts the keys that [DB.Salvage] found for this fault in packs and homes, without the index's word. Each
	// has a value that it once had, the newest that is left. That may not be its last, or it may have been deleted.
	Unsure int64
}

// DamageError is the damage that stopped a backup.
type DamageError struct{ Damage }

func (e *DamageError) Error() string { return e.String() + "; salvage copies the rest" }
func (e *DamageError) Unwrap() error { return e.Err }

// KeyRange is the keys from Start up to, but not including, End. A nil End is no bound.
type KeyRange struct{ Start, End []byte }

func (r KeyRange) String() string { return index.Range(r).String() }

func (d Damage) String() string {
	switch {
	case d.Key != nil:
		return fmt.Sprintf("key %q: %v", d.Key, d.Err)
	case d.Range != nil:
		return fmt.Sprintf("%v: %v", *d.Range, d.Err)
	}
	return d.Err.Error()
}

func newReport(found *check.Report) *Report {
	report := &Report{Keys: found.Keys, Bytes: found.Bytes, Unsure: found.Unsure, CommitsLeftOut: found.CommitsLeftOut}
	for _, d := range found.Damage {
		report.Damage = append(report.Damage, newDamage(d))
	}
	return report
}

func newDamage(d check.Damage) Damage {
	return Damage{Key: d.Key, Range: (*KeyRange)(d.Range), Err: d.Err, LostCommits: d.LostCommits, Unsure: d.Unsure}
}

// Check reads the whole store from the device, past the caches, and verifies every checksum and every reference:
// the manifest, the index with its views and filters, the garbage ledger, and each value. Reads and writes go on
// meanwhile. Damage is in the report; the error is for what kept the check from finishing.
func (db *DB) Check(ctx context.Context, progress Progress) (*Report, error) {
	return db.CheckWith(ctx, CheckOptions{Progress: progress})
}

// CheckOptions tunes [DB.CheckWith].
type CheckOptions struct {
	Progress Progress
	// BytesPerSecond bounds what the check reads from the device, to leave room for other work. 0 is no bound.
	// The check holds a snapshot, so a slow one keeps garbage for longer.
	BytesPerSecond int64
}

// CheckWith is Check with options.
func (db *DB) CheckWith(ctx context.Context, opts CheckOptions) (*Report, error) {
	if opts.BytesPerSecond < 0 {
		return nil, fmt.Errorf("%w: BytesPerSecond is negative", ErrOptions)
	}
	config := check.Config{
		Device: db.dev, Store: db.origin.Store, Objects: db.objects, Index: db.index, Catalog: db.catalog,
		States: db.states, Queries: db.queries, Known: db.salvaged.damage, ScrubDictionaries: db.values.Compressor.Scrub,
		BytesPerSecond: opts.BytesPerSecond, PackSize: db.super.Layout.PackSize, Clock: db.clock,
	}
	if db.follower == nil {
		config.Repairs = db.repairs
	}
	before := db.repairs.Count()
	found, err := check.Run(ctx, config, check.Progress(opts.Progress))
	if err != nil {
		return nil, err
	}
	// What the next writer of a shared store has collected is no damage.
	if len(found.Damage) > 0 && db.tenure != nil && errors.Is(db.tenure.ExplainMissing(nil, ErrCorrupt), ErrFenced) {
		return nil, ErrFenced
	}
	report := newReport(found)
	report.Repaired, report.CommitsLeftOut = int64(db.repairs.Count()-before), db.salvaged.commitsLeftOut
	if report.Repaired > 0 && db.scheduler != nil {
		db.background.Report("storing what a check has rebuilt", db.scheduler.StoreRepairs(ctx))
	}
	return report, nil
}
