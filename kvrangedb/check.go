package kvrangedb

import (
	"context"
	"errors"
	"fmt"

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
}

// Damage is one fault. It concerns one key if Key is set, the keys of a range if Range is, and else no key.
type Damage struct {
	Key   []byte
	Range *KeyRange
	// Err wraps ErrCorrupt.
	Err error
}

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
	report := &Report{Keys: found.Keys, Bytes: found.Bytes}
	for _, d := range found.Damage {
		report.Damage = append(report.Damage, newDamage(d))
	}
	return report
}

func newDamage(d check.Damage) Damage {
	return Damage{Key: d.Key, Range: (*KeyRange)(d.Range), Err: d.Err}
}

// Check reads the whole store from the device, past the caches, and verifies every checksum and every reference:
// the manifest, the index with its views and filters, the garbage ledger, and each value. Reads and writes go on
// meanwhile. Damage is in the report; the error is for what kept the check from finishing.
func (db *DB) Check(ctx context.Context, progress Progress) (*Report, error) {
	config := check.Config{
		Device: db.dev, Store: db.origin.Store, Objects: db.objects, Index: db.index, Catalog: db.catalog,
		States: db.states, Queries: db.queries, Known: db.salvaged,
	}
	if db.follower == nil {
		config.Repairs = db.repairs
	}
	before := db.repairs.Count()
	found, err := check.Run(ctx, config, check.Progress(progress))
	if err != nil {
		return nil, err
	}
	// What the next writer of a shared store has collected is no damage.
	if len(found.Damage) > 0 && db.tenure != nil && errors.Is(db.tenure.ExplainMissing(nil, ErrCorrupt), ErrFenced) {
		return nil, ErrFenced
	}
	report := newReport(found)
	report.Repaired = int64(db.repairs.Count() - before)
	if report.Repaired > 0 && db.scheduler != nil {
		db.background.Report("storing what a check has rebuilt", db.scheduler.StoreRepairs(ctx))
	}
	return report, nil
}
