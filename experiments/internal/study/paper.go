package study

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

var scanLengths = []int{1, 5, 10, shortScan, 40, 70, 100}

// onBothMedia returns the cases on the model, and then on the host's disk.
func onBothMedia(cases ...results.Case) (both []results.Case) {
	for _, medium := range []results.Medium{results.Model, results.Host} {
		for _, c := range cases {
			c.Medium = medium
			both = append(both, c)
		}
	}
	return both
}

// paperBytesPerEntry is the paper's cache of 1 GB over its 500 million entries.
const paperBytesPerEntry = 2

// smallCache is the memory for reading in the paper's studies, whose caches hold a sliver of their data. Under the model
// it is the paper's for each entry. On the host the kernel's cache holds the rest anyway.
func (r *run) smallCache() systems.Config {
	cfg := r.config()
	cfg.Cache, cfg.Reading = max(cfg.Cache/16, 128<<10), true
	if r.Medium == results.Model {
		cfg.Cache, cfg.Strict = max(paperBytesPerEntry*r.Records, systems.MinStrictCache), true
	}
	return cfg
}

// onModel returns c under the model, once for each system.
func onModel(c results.Case, names ...string) []results.Case {
	c.Medium = results.Model
	return each(c, names...)
}

var paperStudy = Study{
	Name:    "paper",
	Summary: "the paper's load, Get with and without a cache, scans of 1 to 100 records, and prefetch",
	Cases: func(scale float64) []results.Case {
		// Values of 4000 B are never packed, so two of the variants would be measured twice.
		tuned := onBothMedia(append(
			each(onHost(1000, scale), systems.Ours, systems.KVRPK, systems.KVRPF, systems.KVR,
				systems.RocksKV, systems.WiscKey, systems.Device, systems.ListSort),
			each(onHost(4000, scale), systems.Ours, systems.KVRPK, systems.RocksKV, systems.WiscKey, systems.Device)...)...)
		return slices.Concat(tuned,
			onModel(onHost(1000, scale), systems.ReleasedRocksKV), onModel(onHost(4000, scale), systems.ReleasedRocksKV))
	},
	Stages: []func(*run) error{runPaper},
}

func runPaper(run *run) error {
	r, cfg := run.records(), run.smallCache()
	loading := r.config()
	loading.Strict = cfg.Strict
	if err := r.open(loading); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	if r.System == systems.ListSort {
		return r.measure(along(shortScan, r.scan("keys", shortScan, false)))
	}
	cfg.Cache = 0
	if err := r.open(cfg); err != nil {
		return err
	}
	if err := r.measure(r.get("get uncached")); err != nil {
		return err
	}
	if err := r.open(r.smallCache()); err != nil {
		return err
	}
	if err := r.measure(warmed(r.get("get cached"))); err != nil || r.System == systems.Device {
		return err
	}
	r.limit /= 2
	for _, name := range []string{"keys", "values"} {
		for _, length := range scanLengths {
			if err := r.measure(along(length, r.scan(name, length, name == "values"))); err != nil {
				return err
			}
		}
	}
	if r.Medium == results.Host {
		return nil
	}
	// Prefetch gains most while the clients alone cannot keep the drive busy.
	for _, r.clients = range []int{1, 4, modelClients} {
		if err := r.measure(along(r.clients, r.scan("prefetch", shortScan, true))); err != nil {
			return err
		}
	}
	return nil
}

// along makes p one point of a series.
func along(x int, p phase) phase {
	p.x = float64(x)
	return p
}

const agingRounds = 3

var agingStudy = Study{
	Name:    "aging",
	Summary: "the paper's Figure 1: rounds of removing, updating and inserting records, with collection after each",
	Cases: func(scale float64) []results.Case {
		c := onHost(4000, scale)
		return append(onBothMedia(each(c, systems.Ours, systems.RocksKV, systems.WiscKey, systems.Device)...),
			onModel(c, systems.ReleasedRocksKV, systems.ReleasedWiscKey)...)
	},
	Stages: []func(*run) error{runAging},
}

// collect ends a round of aging, on the clock, as in the paper.
func (r *run) collect() error {
	if c, ok := r.engine.(systems.Collector); ok {
		if err := c.Collect(); err != nil {
			return err
		}
	}
	return r.engine.Sync()
}

// runAging takes records in the order of a shuffle other than the load's. Each round removes the next sixth of
// them, updates as many of the other half at random, and inserts as many new ones.
func runAging(run *run) error {
	r := run.records()
	if err := r.open(r.config()); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	share := r.data.Records / (2 * agingRounds)
	victim := func(i uint64) uint64 { return r.data.Shuffled(r.data.Shuffled(i)) }
	for round := range uint64(agingRounds) {
		steps := []func(*client, uint64) error{
			func(c *client, i uint64) error { return c.engine.Delete(c.at(victim(round*share + i)).key[:]) },
			func(c *client, _ uint64) error {
				return c.at(victim(agingRounds*share + c.random.Below(agingRounds*share))).put()
			},
			func(c *client, i uint64) error {
				r.data.Extra(&c.key, round*share+i)
				return c.put()
			},
		}
		err := r.measure(phase{name: "aging", x: float64(round + 1), writes: true, work: func(s *results.Sample) error {
			for _, step := range steps {
				err := r.reading("", measure.Load{Count: share}, func(c *client) measure.Op {
					return func(i uint64) error { return step(c, i) }
				}).work(s)
				if err != nil {
					return err
				}
			}
			s.Live = r.Records * r.data.RecordSize()
			return r.collect()
		}})
		if err != nil {
			return err
		}
	}
	return r.unmeasured(min(agingRounds*share, 2000), func(c *client, i uint64) error {
		if err := c.at(victim(i)).get(); !errors.Is(err, systems.ErrNotFound) {
			return errors.Join(fmt.Errorf("removed key %x is not reported absent", c.key), err)
		}
		if err := c.at(victim(agingRounds*share + i)).get(); err != nil {
			return err
		}
		r.data.Extra(&c.key, i)
		return c.get()
	})
}

// unmeasured has the clients do count operations.
func (r records) unmeasured(count uint64, do func(*client, uint64) error) error {
	return r.reading("", measure.Load{Count: count}, func(c *client) measure.Op {
		return func(i uint64) error { return do(c, i) }
	}).work(&results.Sample{Clients: r.clients})
}
