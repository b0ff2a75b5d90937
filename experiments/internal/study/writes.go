package study

import (
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// SyncedWriters are the numbers of writers in the synced study.
var SyncedWriters = []int{1, 16, 64}

var syncedStudy = Study{
	Name:    "synced",
	Summary: "Puts that are each durable when they return, from 1, 16 and 64 writers",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: 200, Records: scaled(1_000_000, scale)}
		return each(c, oursAndPeers(systems.BTrees...)...)
	},
	Turns:  true,
	Stages: []func(*run) error{runSynced},
}

func runSynced(run *run) error {
	r, cfg := run.records(), run.defaults()
	cfg.Synced = true
	if err := r.open(cfg); err != nil {
		return err
	}
	// Pebble syncs faster once it has old logs to write over, as it has in any store that is in use.
	if err := r.measure(r.loadInBatches()); err != nil {
		return err
	}
	for _, writers := range SyncedWriters {
		p := r.reading("put", measure.Load{Limit: r.round(), Stride: 1}, func(c *client) measure.Op {
			return func(uint64) error {
				r.data.Extra(&c.key, c.random.Below(r.data.Records*extraKeysEach))
				return c.put()
			}
		})
		p.x = float64(writers)
		if err := r.inRounds(withClients(writers, p)); err != nil {
			return err
		}
	}
	return nil
}

// extraKeysEach is how many further keys there are to choose from for each record, so that a Put's key is new.
const extraKeysEach = 1 << 10

var steadyStudy = Study{
	Name:    "steady",
	Summary: "the longest Put and the peak disk space while four writers overwrite a small store for 25 s",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: 100, Records: scaled(1_000_000, scale)}
		return each(c, systems.Ours, systems.Pebble)
	},
	Stages: []func(*run) error{runSteady},
}

func runSteady(run *run) error {
	r := run.records()
	if err := r.open(r.defaults()); err != nil {
		return err
	}
	overwrite := r.overwrite(measure.Load{Limit: r.Phase * 25 / 2, Stride: 1})
	var peak func() int64
	overwrite.before = func() error {
		peak = measure.WatchPeak(func() int64 {
			stored, _ := r.site.Stored() // a failure shows when the phase ends
			return stored
		})
		return nil
	}
	overwrite.after = func(s *results.Sample) error {
		s.Extra[results.PeakStored] = float64(peak())
		return nil
	}
	return r.measure(r.load(), overwrite)
}
