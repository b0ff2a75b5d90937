package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/lsmindex"
	"github.com/kvrangedb/kvr/internal/memtable"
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
	err := s.readAll(ctx, report, progress, func(_ *scan, e *lsmindex.Entry, value []byte) error {
		l := locate(e)
		opts := PutOptions{Placement: Cold, Tag: l.tag}
		if l.Away || e.Flags&lsmindex.Direct != 0 {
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
		return to.checkpoint(false)
	})
}

// readAll calls visit with each live entry and its value, read past the value cache. It goes round what is damaged,
// and adds that to report.
func (s *Snapshot) readAll(ctx context.Context, report *Report, progress Progress, visit func(*scan, *lsmindex.Entry, []byte) error) error {
	sc, err := openScan(s, &IterOptions{ScanLength: 1 << 62})
	if err != nil {
		return err
	}
	defer sc.close()
	sc.uncached = true
	total := s.view.state.index.Stats().Entries
	// Everything before from has been visited, or reported.
	for from := []byte{}; from != nil; {
		for e := sc.seek(from, lsmindex.Forward); e != nil; e = sc.step() {
			var w *want
			e, w = sc.value(e)
			w.err = sc.explain(w.err)
			switch from = append(append(from[:0], e.Key...), 0); {
			case isDamage(w.err):
				report.Damage = append(report.Damage, Damage{Key: slices.Clone(e.Key), Err: w.err})
				continue
			case w.err != nil:
				return w.err
			}
			if err := visit(sc, e, w.entry.Value); err != nil {
				return err
			}
			report.Bytes += int64(len(e.Key) + len(w.entry.Value))
			if report.Keys++; report.Keys%256 == 1 {
				if progress != nil {
					progress(report.Keys, max(total, report.Keys))
				}
				if err := ctx.Err(); err != nil {
					return err
				}
			}
		}
		if !isDamage(sc.err) {
			if progress != nil && sc.err == nil {
				progress(report.Keys, report.Keys)
			}
			return sc.err
		}
		next := slices.Clone(s.view.state.index.NextBoundary(from))
		report.addRange(lsmindex.Range{Start: from, End: next}, sc.err)
		from = next
	}
	return nil
}

// inMemtable reports whether the view has key in a memtable.
func (v *view) inMemtable(key []byte) bool {
	var e lsmindex.Entry
	hash := memtable.Hash(key)
	return slices.ContainsFunc(v.tables, func(t memtable.View) bool { return t.Get(hash, key, &e) })
}
