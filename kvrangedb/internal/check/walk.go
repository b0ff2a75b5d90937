package check

import (
	"context"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
)

// Progress hears how many keys were read, of about how many. It may be nil.
type Progress func(done, total int64)

// KeysPerProgress is how often a walk reports progress, and looks at its context.
const KeysPerProgress = 256

// Visitor is what a walk calls.
type Visitor struct {
	// Visit gets each live entry and its value.
	Visit    func(*index.Entry, []byte) error
	Progress Progress
	// Has, if it is set, is asked of each value that cannot be read. If the visitor has it from elsewhere, it returns
	// its length, and the key counts as read.
	Has func(*index.Entry) (length int, ok bool)
}

// Walk goes through a snapshot, and reads its values past the value cache. It goes round what is damaged, and adds
// that to report.
func Walk(ctx context.Context, snapshot *query.Snapshot, report *Report, v Visitor) error {
	scan, err := query.OpenScan(snapshot, query.ScanOptions{Length: math.MaxInt, Uncached: true})
	if err != nil {
		return err
	}
	defer scan.Close()
	if v.Progress == nil {
		v.Progress = func(_, _ int64) {}
	}
	version := snapshot.Moment().State().Index
	w := walk{Visitor: v, scan: scan, report: report, total: version.Stats().Entries, from: []byte{}}
	for w.from != nil {
		if err := w.toEndOrDamage(ctx); err != nil {
			return err
		}
		if err := scan.Err(); !storeerr.IsDamage(err) {
			if err == nil {
				v.Progress(report.Keys, report.Keys)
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
	Visitor
	scan   *query.Scan
	report *Report
	total  int64
	// Everything before from has been visited, or reported.
	from []byte
}

// toEndOrDamage goes on until the scan ends. Why it did is the scan's to say.
func (w *walk) toEndOrDamage(ctx context.Context) error {
	for at := w.scan.Seek(w.from, index.Forward); at != nil; at = w.scan.Step() {
		e, value, err := w.scan.Value(at)
		w.from = append(append(w.from[:0], e.Key...), 0)
		if storeerr.IsDamage(err) {
			w.noteUnreadable(e, err)
			continue
		}
		if err == nil {
			err = w.Visit(e, value)
		}
		if err != nil {
			return err
		}
		w.report.Add(len(e.Key), len(value))
		if w.report.Keys%KeysPerProgress == 1 {
			w.Progress(w.report.Keys, max(w.total, w.report.Keys))
			if err := ctx.Err(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *walk) noteUnreadable(e *index.Entry, damage error) {
	if w.Has != nil {
		if length, ok := w.Has(e); ok {
			w.report.Add(len(e.Key), length)
			return
		}
	}
	w.report.addKey(e.Key, damage)
}
