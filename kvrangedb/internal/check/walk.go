package check

import (
	"bytes"
	"context"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

// Report is what a walk or a check went through.
type Report struct {
	// Keys counts the keys that could be read, and Bytes their keys and values.
	Keys, Bytes int64
	Damage      []Damage
}

// Damage is one fault. It concerns one key if Key is set, the keys of a range if Range is, and else no key.
type Damage struct {
	Key   []byte
	Range *index.Range
	Err   error
}

// addRange adds damage to a range, joining it to the last if the two touch.
func (r *Report) addRange(keys index.Range, err error) {
	if n := len(r.Damage); n > 0 {
		last := r.Damage[n-1].Range
		if last != nil && last.End != nil && bytes.Equal(last.End, keys.Start) {
			last.End = slices.Clone(keys.End)
			return
		}
	}
	r.Damage = append(r.Damage, Damage{Range: &index.Range{Start: slices.Clone(keys.Start), End: slices.Clone(keys.End)}, Err: err})
}

// Progress hears how many keys were read, of about how many. It may be nil.
type Progress func(done, total int64)

// keysPerProgress is how often a walk reports progress, and looks at its context.
const keysPerProgress = 256

// Walk calls visit with each live entry of a snapshot and its value, read past the value cache. It goes round what
// is damaged, and adds that to report.
func Walk(ctx context.Context, snapshot *query.Snapshot, report *Report, progress Progress, visit func(*index.Entry, []byte) error) error {
	scan, err := query.OpenScan(snapshot, query.ScanOptions{Length: math.MaxInt, Uncached: true})
	if err != nil {
		return err
	}
	defer scan.Close()
	if progress == nil {
		progress = func(_, _ int64) {}
	}
	version := snapshot.Moment().State().Index
	w := walk{scan: scan, report: report, progress: progress, visit: visit, total: version.Stats().Entries, from: []byte{}}
	for w.from != nil {
		if err := w.toEndOrDamage(ctx); err != nil {
			return err
		}
		if err := scan.Err(); !storeerr.IsDamage(err) {
			if err == nil {
				progress(report.Keys, report.Keys)
			}
			return err
		}
		next := slices.Clone(version.NextBoundary(w.from))
		report.addRange(index.Range{Start: w.from, End: next}, scan.Err())
		w.from = next
	}
	return nil
}

type walk struct {
	scan     *query.Scan
	report   *Report
	progress Progress
	visit    func(*index.Entry, []byte) error
	total    int64
	// Everything before from has been visited, or reported.
	from []byte
}

// toEndOrDamage goes on until the scan ends. Why it did is the scan's to say.
func (w *walk) toEndOrDamage(ctx context.Context) error {
	for at := w.scan.Seek(w.from, index.Forward); at != nil; at = w.scan.Step() {
		e, value, err := w.scan.Value(at)
		w.from = append(append(w.from[:0], e.Key...), 0)
		if storeerr.IsDamage(err) {
			w.report.Damage = append(w.report.Damage, Damage{Key: slices.Clone(e.Key), Err: err})
			continue
		}
		if err == nil {
			err = w.visit(e, value)
		}
		if err != nil {
			return err
		}
		w.report.Bytes += int64(len(e.Key) + len(value))
		w.report.Keys++
		if w.report.Keys%keysPerProgress == 1 {
			w.progress(w.report.Keys, max(w.total, w.report.Keys))
			if err := ctx.Err(); err != nil {
				return err
			}
		}
	}
	return nil
}
