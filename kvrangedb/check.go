package kvrangedb

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// Progress hears how many keys a long call has done, of about how many. It may be nil.
type Progress func(done, total int64)

// Report is what a check, a backup or a salvage went through.
type Report struct {
	// Keys counts the keys that could be read, and Bytes their keys and values.
	Keys, Bytes int64
	// Damage is what could not be. If there is none, the store is sound.
	Damage []Damage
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

func (r KeyRange) String() string {
	if r.End == nil {
		return fmt.Sprintf("keys from %q on", r.Start)
	}
	return fmt.Sprintf("keys from %q up to %q", r.Start, r.End)
}

func (d Damage) String() string {
	switch {
	case d.Key != nil:
		return fmt.Sprintf("key %q: %v", d.Key, d.Err)
	case d.Range != nil:
		return fmt.Sprintf("%v: %v", *d.Range, d.Err)
	}
	return d.Err.Error()
}

// addRange adds damage to a range, joining it to the last if the two touch.
func (r *Report) addRange(keys lsm.Range, err error) {
	if n := len(r.Damage); n > 0 {
		if last := r.Damage[n-1].Range; last != nil && last.End != nil && bytes.Equal(last.End, keys.Start) {
			last.End = slices.Clone(keys.End)
			return
		}
	}
	r.Damage = append(r.Damage, Damage{Range: &KeyRange{slices.Clone(keys.Start), slices.Clone(keys.End)}, Err: err})
}

// Check reads the whole store from the device, past the caches, and verifies every checksum and every reference:
// the manifest, the index with its views and filters, the garbage ledger, and each value. Reads and writes go on
// meanwhile. Damage is in the report; the error is for what kept the check from finishing.
func (db *DB) Check(ctx context.Context, progress Progress) (*Report, error) {
	c := checker{db: db, report: &Report{Damage: slices.Clone(db.salvaged)}, live: map[record.ID]int64{}}
	var snapshot *Snapshot
	err := db.maintain(func() (err error) {
		if snapshot, err = db.NewSnapshot(); err != nil {
			return err
		}
		c.homeBytes, c.ledger = db.work.homeBytes, new(ledger.Ledger)
		if c.hasLedger = db.work.ledger != nil; c.hasLedger {
			for s := range db.work.ledger.All() {
				c.ledger.Add(s, -1)
			}
		}
		return c.note(c.checkManifest(snapshot.view.state.index))
	})
	if snapshot != nil {
		defer snapshot.Close()
	}
	if err != nil {
		return nil, err
	}
	var found Report
	if err := snapshot.readAll(ctx, &found, progress, c.checkLedgerHas); err != nil {
		return nil, err
	}
	if err := c.checkIndex(ctx, snapshot.view.state.index, found.Damage); err != nil {
		return nil, db.orClosed(err)
	}
	// Close deletes what only readers needed, which would look like damage.
	if db.closed.Load() {
		return nil, ErrClosed
	}
	found.Damage = append(c.report.Damage, found.Damage...)
	return &found, nil
}

type checker struct {
	db     *DB
	report *Report
	// The ledger as of the snapshot, and what the index turns out to have in each of its stretches.
	ledger    *ledger.Ledger
	hasLedger bool
	live      map[record.ID]int64
	homeBytes int64
}

func (c *checker) note(err error) error {
	if isDamage(err) {
		c.report.Damage = append(c.report.Damage, Damage{Err: err})
		return nil
	}
	return err
}

// checkManifest reads what the next open would, but for the layers, which checkIndex reads, and the log.
func (c *checker) checkManifest(current *lsm.Version) error {
	db := c.db
	if len(db.salvaged) > 0 {
		return nil
	}
	if _, err := manifest.LoadSuper(db.dev, db.store); err != nil {
		return err
	}
	_, m, err := manifest.Newest(db.dev, db.objects, db.store)
	if err != nil {
		return err
	}
	if _, _, err = db.index.Load(m.Directory, lsm.LoadOptions{Salvage: true, Previous: current}); err != nil {
		return err
	}
	_, err = ledger.Load(db.objects, m.Ledger)
	return err
}

// checkLedgerHas checks that a live value is in a stretch, or in a log that the ledger does not have yet.
func (c *checker) checkLedgerHas(s *scan, e *lsm.Entry, _ []byte) error {
	l := locate(e)
	if _, ok := c.ledger.Find(l.ID); ok || e.Flags&lsm.Direct != 0 || !c.hasLedger || s.inMemtable(e.Key) {
		return nil
	}
	return c.note(l.ID.Damaged(fmt.Sprintf("holds key %q, and is not in the ledger", e.Key)))
}

// checkIndex checks the index, and the ledger against it. It leaves out the ranges that are known to be damaged.
func (c *checker) checkIndex(ctx context.Context, index *lsm.Version, known []Damage) error {
	whole, visited := true, 0
	err := index.Check(func(e *lsm.Entry) error {
		if l := locate(e); e.Flags&lsm.Direct != 0 {
			c.homeBytes -= int64(l.Length)
		} else if s, ok := c.ledger.Find(l.ID); ok {
			c.live[s.First] += int64(l.Length)
		}
		if visited++; visited%1024 == 0 {
			return ctx.Err()
		}
		return nil
	}, func(d lsm.Damage) {
		whole = false
		if !slices.ContainsFunc(known, func(k Damage) bool {
			return k.Range != nil && !d.Range.Intersect(lsm.Range(*k.Range)).Empty()
		}) {
			c.report.addRange(d.Range, d.Err)
		}
	})
	if err != nil || !whole || !c.hasLedger {
		return err
	}
	for s := range c.ledger.All() {
		if c.live[s.First] != s.Live {
			_ = c.note(s.First.Damaged(fmt.Sprintf("starts a stretch with %d live bytes, and the ledger says %d", c.live[s.First], s.Live)))
		}
	}
	if c.homeBytes != 0 {
		_ = c.note(fmt.Errorf("%w: the count of direct bytes is off by %d", ErrCorrupt, c.homeBytes))
	}
	return nil
}
