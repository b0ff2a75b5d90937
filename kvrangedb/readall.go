package kvrangedb

import (
	"context"
	"slices"

	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// readAll calls visit with each live entry and its value, read past the value cache. It goes round what is damaged,
// and adds that to report.
func (s *Snapshot) readAll(ctx context.Context, report *Report, progress Progress, visit func(*scan, *lsm.Entry, []byte) error) error {
	sc, err := openScan(s, &IterOptions{ScanLength: 1 << 62})
	if err != nil {
		return err
	}
	defer sc.close()
	sc.uncached = true
	total := s.view.state.index.Stats().Entries
	// Everything before from has been visited, or reported.
	for from := []byte{}; from != nil; {
		for e := sc.seek(from, lsm.Forward); e != nil; e = sc.step() {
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
		report.addRange(lsm.Range{Start: from, End: next}, sc.err)
		from = next
	}
	return nil
}

// inMemtable reports whether the view has key in a memtable.
func (v *view) inMemtable(key []byte) bool {
	var e lsm.Entry
	hash := memtable.Hash(key)
	return slices.ContainsFunc(v.tables, func(t memtable.View) bool { return t.Get(hash, key, &e) })
}
