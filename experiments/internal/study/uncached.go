package study

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// diskClients is enough clients to keep a disk's queue busy.
const diskClients = 16

var uncachedStudy = Study{
	Name:    "uncached",
	Summary: "Get, short scans and a whole scan, with the store's files out of the kernel's cache",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: 1000, Records: scaled(2_000_000, scale)}
		return each(c, oursAndPeers(systems.BTrees...)...)
	},
	Turns:  true,
	Stages: []func(*run) error{runUncached},
}

var largeStudy = Study{
	Name:    "large",
	Summary: "load, Get and short scans in a store of --bytes, which may be larger than memory; runs only when named",
	Cases:   func(scale float64) []results.Case { return each(onHost(1000, scale), oursAndPeers()...) },
	Sized:   true,
	Stages: []func(*run) error{func(run *run) error {
		r, cfg := run.records(), run.defaults()
		r.limit, cfg.Uncached = 3*r.Phase, true
		if err := r.open(cfg); err != nil {
			return err
		}
		return r.measure(r.load(), withClients(diskClients, warmed(r.get("get"))),
			withClients(diskClients, r.scan("keys", shortScan, false)), withClients(1, r.scan("values", shortScan, true)))
	}},
}

func runUncached(run *run) error {
	r, cfg := run.records().brief(), run.defaults()
	cfg.Uncached = true
	if err := r.needDisk(); err != nil {
		return err
	}
	if err := r.open(cfg); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	// Closing empties the memtables.
	if err := r.open(cfg); err != nil {
		return err
	}
	if err := r.warmOwnCaches(); err != nil {
		return err
	}
	// A round ends early once it has read this share of the store, so that most reads still miss.
	const cachedShare = 8
	r.mostRead = r.Records * r.data.RecordSize() / cachedShare
	err := r.inRounds(
		r.evicted(withClients(diskClients, r.get("get"))),
		r.evicted(withClients(diskClients, r.scan("keys", shortScan, false))),
		r.evicted(withClients(1, r.scan("values", shortScan, true))))
	if err != nil {
		return err
	}
	return r.inTurn(r.evicted(r.wholeScan()))
}

// needDisk skips the job if its directory is in memory.
func (r *run) needDisk() error {
	var fs unix.Statfs_t
	if err := unix.Statfs(r.Dir, &fs); err != nil {
		return err
	}
	if fs.Type == unix.TMPFS_MAGIC {
		return fmt.Errorf("%w: --dir is on tmpfs, which has no disk to read", ErrSkipped)
	}
	return nil
}

// warmOwnCaches reads all over the store, so that the engine holds its index and filters as far as it has room.
func (r records) warmOwnCaches() error {
	const keysForEachRead = 32
	err := r.unmeasured(r.data.Records/keysForEachRead, func(c *client, _ uint64) error {
		if err := c.atRandom().get(); err != nil {
			return err
		}
		return c.scan(2, false)
	})
	r.settle(r.quiet(""))
	return err
}

// evicted makes p start with none of the store's files in the kernel's cache.
func (r *run) evicted(p phase) phase {
	p.before = func() error { return measure.Evict(r.Dir) }
	return p
}

// wholeScan has one client read every record. Each counts as an operation.
func (r records) wholeScan() phase {
	return phase{name: "whole scan", clients: 1, work: func(s *results.Sample) error {
		c := newClient(r.engine, r.data, r.Seed)
		err := c.scan(int(r.Records), true)
		s.Ops, s.UserRead = r.Records, c.read
		return err
	}}
}
