package study

import (
	"errors"
	"fmt"
	"os"

	"github.com/kvrangedb/kvr/experiments/internal/results"
)

// DirectoryEntries is the size of the directory study's tree at full scale.
const DirectoryEntries = 100_000

var directoryStudy = Study{
	Name:    "directory",
	Summary: "a tree's load and aging in --dir, with the real find and ls -lR; the command age compares directories",
	Cases: func(scale float64) []results.Case {
		return each(results.Case{Medium: results.Host, Records: scaled(DirectoryEntries, scale)}, Directory)
	},
	Turns:  true,
	Stages: []func(*run) error{runDirectory},
}

// runDirectory works in a new subdirectory of the job's target, and removes it.
func runDirectory(r *run) (err error) {
	ctx, stop := untilSignalled()
	defer stop()
	p := &posixTree{run: r, ctx: ctx}
	if p.tree, err = r.grownTree(); err != nil {
		return err
	}
	if p.root, err = os.MkdirTemp(r.Target, "kvr-age-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(p.root)) }()
	listed := func(suffix string) error {
		listings := p.listings(suffix)
		for i := range listings {
			listings[i] = p.withDeviceReads(listings[i], p.prepare)
		}
		return r.inRounds(listings...)
	}
	if err := r.inTurn(p.changing("load", p.tree.Load())); err != nil {
		return err
	}
	if err := listed(""); err != nil {
		return err
	}
	if err := r.inTurn(p.aging()...); err != nil {
		return err
	}
	return listed(" aged")
}

// prepare leaves no write for a listing to wait for, and runs the user's command.
func (p *posixTree) prepare() error {
	if err := syncTree(p.root); err != nil || p.BeforeListing == "" {
		return err
	}
	// It runs outside the tree, so that it can unmount it.
	if err := p.execute("", nil, "sh", "-c", p.BeforeListing, "sh", p.Target); err != nil {
		return fmt.Errorf("the command of --before: %w", err)
	}
	return nil
}
