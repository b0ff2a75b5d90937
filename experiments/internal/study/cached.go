package study

import (
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// The lengths of a long scan, and of the scan that follows each Put.
const longScan, scanAfterPut = 1000, 10

var cachedStudy = Study{
	Name:    "cached",
	Summary: "reads from the kernel's cache, on the first pass and warm, beside the B-trees and with a value cache",
	Cases: func(scale float64) []results.Case {
		others := append([]string{systems.ValueCache}, systems.BTrees...)
		return slices.Concat(each(onHost(100, scale), oursAndPeers(others...)...),
			each(onHost(1000, scale), append([]string{systems.Ours}, others...)...))
	},
	Turns:  true,
	Stages: []func(*run) error{runCached},
}

func runCached(run *run) error {
	run.staysCached = true
	r := run.records().brief()
	reopened := func(p phase) phase {
		p.before = func() error { return r.open(r.defaults()) }
		return p
	}
	if err := r.open(r.defaults()); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	// A first pass happens once, so it gets a longer round.
	once := r
	once.limit = r.Phase / 2
	long := min(longScan, int(r.Records))
	err := r.inTurn(once.get("get loaded"), once.scan("values loaded", shortScan, true),
		reopened(once.get("get opened")), reopened(once.scan("values opened", shortScan, true)))
	if err != nil {
		return err
	}
	if err := r.cacheIndex(); err != nil {
		return err
	}
	return r.inRounds(warmed(r.get("get")), r.scan("keys", shortScan, false), warmed(r.scan("values", shortScan, true)),
		r.scan("long values", long, true), withClients(1, r.putAndScan()))
}

// putAndScan counts a Put and the scan after it as one operation.
func (r records) putAndScan() phase {
	return r.reading("put and scan", r.timed(), func(c *client) measure.Op {
		return func(uint64) error {
			if err := c.atRandom().put(); err != nil {
				return err
			}
			return c.scan(scanAfterPut, true)
		}
	})
}
