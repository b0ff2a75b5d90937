package study

import (
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// The variants of the growth and open studies.
const (
	Small = "1x"
	Large = "10x"
)

func smallAndLarge(c results.Case, names ...string) []results.Case {
	large := c
	c.Variant, large.Variant, large.Records = Small, Large, 10*c.Records
	return append(each(c, names...), each(large, names...)...)
}

var growthStudy = Study{
	Name:    "growth",
	Summary: "the store at ten times the keys, and with an index of ten times its cache",
	Cases: func(scale float64) []results.Case {
		return append(smallAndLarge(onHost(100, scale), systems.Ours), smallAndLarge(onHost(1000, scale), systems.Ours)...)
	},
	Stages: []func(*run) error{runGrowth},
}

// reads is a Get and the two short scans.
func (r records) reads(suffix string) []phase {
	return []phase{
		warmed(r.get("get" + suffix)), r.scan("keys"+suffix, shortScan, false), r.scan("values"+suffix, shortScan, true),
	}
}

// noteMemory makes p report what the process holds above baseline.
func (r records) noteMemory(baseline int64, cfg systems.Config, p phase) phase {
	p.after = func(s *results.Sample) error {
		s.Extra[results.HeldBytes] = float64(heldMemory() - baseline)
		s.Extra[results.CacheLimit] = float64(cfg.Cache)
		if db, ok := r.engine.(*systems.KVRangeDB); ok {
			stats := db.Stats()
			index := stats.Index
			s.Extra[results.IndexBytes] = float64(index.StoredBytes)
			s.Extra[results.CacheBytes] = float64(stats.IndexCache.Bytes + stats.ValueCache.Bytes)
			s.Extra[results.MemtableBytes] = float64(stats.MemtableBytes)
			s.Extra[results.SummaryBytes] = float64(index.ViewBytes + index.RangeFilterBytes + index.TranslationFilterBytes)
		}
		return nil
	}
	return p
}

func runGrowth(run *run) error {
	r, cfg, baseline := run.records(), run.config(), heldMemory()
	cfg.Cache = max(cfg.Cache, 64*r.Records) // room for the whole index
	if err := r.open(cfg); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	if err := r.cacheIndex(); err != nil {
		return err
	}
	reads := r.reads("")
	reads[2] = r.noteMemory(baseline, cfg, reads[2])
	if err := r.measure(reads...); err != nil {
		return err
	}
	// Closing adds the last memtable to the index.
	if err := r.open(cfg); err != nil {
		return err
	}
	cfg.Cache = max(r.engine.(*systems.KVRangeDB).Stats().Index.StoredBytes/10, 1)
	if err := r.open(cfg); err != nil {
		return err
	}
	return r.measure(r.reads(" small cache")...)
}

// cacheIndex reads all over the store, which a timed warm-up might not in a large one. That also maps its files.
func (r records) cacheIndex() error {
	return r.unmeasured(r.data.Records/16, func(c *client, _ uint64) error { return c.scan(2, true) })
}

var openStudy = Study{
	Name:    "open",
	Summary: "the time and the disk reads to open, and memory, at 2M and 20M keys",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: 100, Records: scaled(2_000_000, scale)}
		return smallAndLarge(c, systems.Ours, systems.Pebble)
	},
	Stages: []func(*run) error{
		func(run *run) error {
			r, baseline := run.records(), heldMemory()
			if err := r.open(r.defaults()); err != nil {
				return err
			}
			return r.measure(r.noteMemory(baseline, r.defaults(), r.load()))
		},
		func(run *run) error {
			r, cfg, baseline := run.records(), run.defaults(), heldMemory()
			open := phase{name: "open", work: func(s *results.Sample) error {
				s.Clients, s.Ops = 1, 1
				if err := r.open(cfg); err != nil {
					return err
				}
				return newClient(r.engine, r.data, r.Seed).atRandom().get()
			}}
			if err := r.measure(r.noteMemory(baseline, cfg, r.evicted(open))); err != nil {
				return err
			}
			if err := r.cacheIndex(); err != nil {
				return err
			}
			return r.measure(r.noteMemory(baseline, cfg, r.get("get")))
		},
	},
}
