// Package scrub checks, salvages and backs up an open store, and names the paths that damage touches. A command does
// that itself, and a mount does it on request, so the results can be sent as JSON.
package scrub

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// Request asks for a salvage if SalvageTo is set, and else for a check.
type Request struct {
	SalvageTo      string `json:",omitempty"`
	BytesPerSecond int64  `json:",omitempty"`
}

// Result is a [kvrangedb.Report].
type Result struct {
	Keys, Bytes, Repaired, Unsure, CommitsLeftOut int64
	Whole                                         bool
	Faults                                        []Fault
}

// Fault is a [kvrangedb.Damage] and its [tablefs.Touched]. Paths are bytes, since they need not be text.
type Fault struct {
	Key         []byte              `json:",omitempty"`
	Range       *kvrangedb.KeyRange `json:",omitempty"`
	Cause       string
	LostCommits bool     `json:",omitempty"`
	Unsure      int64    `json:",omitempty"`
	Paths       [][]byte `json:",omitempty"`
	MorePaths   int      `json:",omitempty"`
}

// pathsPerLine is how many paths String shows.
const pathsPerLine = 10

// String is one line. It names the paths if there are any, and else the keys.
func (f Fault) String() string {
	if len(f.Paths) == 0 {
		return kvrangedb.Damage{Key: f.Key, Range: f.Range, Err: errors.New(f.Cause)}.String()
	}
	var shown []string
	for _, path := range f.Paths[:min(len(f.Paths), pathsPerLine)] {
		shown = append(shown, fmt.Sprintf("%q", path))
	}
	if more := len(f.Paths) - len(shown) + f.MorePaths; more > 0 {
		shown = append(shown, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(shown, ", ") + ": " + f.Cause
}

// Run does what is requested. Progress may be nil.
func Run(ctx context.Context, db *kvrangedb.DB, req Request, progress kvrangedb.Progress) (*Result, error) {
	var report *kvrangedb.Report
	var err error
	if req.SalvageTo != "" {
		report, err = db.Salvage(ctx, req.SalvageTo, progress)
	} else {
		report, err = db.CheckWith(ctx, kvrangedb.CheckOptions{Progress: progress, BytesPerSecond: req.BytesPerSecond})
	}
	if err != nil {
		return nil, err
	}
	faults, err := withPaths(ctx, db, report.Damage)
	if err != nil {
		return nil, err
	}
	return &Result{
		Keys: report.Keys, Bytes: report.Bytes, Repaired: report.Repaired, Unsure: report.Unsure,
		CommitsLeftOut: report.CommitsLeftOut, Whole: report.Whole(), Faults: faults,
	}, nil
}

// Backup is [kvrangedb.DB.Backup], with the path of the damage that stops it.
func Backup(ctx context.Context, db *kvrangedb.DB, location string, progress kvrangedb.Progress) error {
	err := db.Backup(ctx, location, progress)
	stop, ok := errors.AsType[*kvrangedb.DamageError](err)
	if !ok {
		return err
	}
	faults, err := withPaths(ctx, db, []kvrangedb.Damage{stop.Damage})
	if err != nil {
		return errors.Join(stop, err)
	}
	return stoppedAt{faults[0]}
}

type stoppedAt struct{ fault Fault }

func (s stoppedAt) Error() string {
	return fmt.Sprintf(`%v; "kvrangedb check --salvage" copies the rest`, s.fault)
}

func (stoppedAt) Unwrap() error { return kvrangedb.ErrCorrupt }

func withPaths(ctx context.Context, db *kvrangedb.DB, damage []kvrangedb.Damage) ([]Fault, error) {
	touched, err := tablefs.DamagedPaths(ctx, db, damage)
	if err != nil {
		return nil, err
	}
	faults := make([]Fault, len(damage))
	for i, d := range damage {
		faults[i] = Fault{
			Key: d.Key, Range: d.Range, Cause: d.Err.Error(), LostCommits: d.LostCommits, Unsure: d.Unsure, MorePaths: touched[i].More,
		}
		for _, path := range touched[i].Paths {
			faults[i].Paths = append(faults[i].Paths, []byte(path))
		}
	}
	return faults, nil
}
