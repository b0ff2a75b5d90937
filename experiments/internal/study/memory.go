package study

import (
	"errors"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// The variants of the memory study.
const (
	SmallStores = "small stores"
	Budgeted    = "budget"
)

const (
	memoryBudget = 64 << 20
	// Several small stores are opened, so that what a process pays only once counts for little.
	smallStores, smallStoreKeys = 16, 200
)

var memoryStudy = Study{
	Name:    "memory",
	Summary: "the memory of a small open store, and the peak while 10M records are loaded and read within a budget",
	Cases: func(scale float64) []results.Case {
		small := results.Case{Medium: results.Host, System: systems.Ours, ValueSize: 100}
		large := small
		small.Variant, small.Records = SmallStores, smallStoreKeys
		large.Variant, large.Records = Budgeted, scaled(10_000_000, scale)
		return []results.Case{small, large}
	},
	Stages: []func(*run) error{func(run *run) error {
		if run.Variant == SmallStores {
			return run.records().openSmallStores()
		}
		return run.records().workWithinBudget()
	}},
}

// heldMemory is the process's resident memory that no file backs, once its garbage is collected.
func heldMemory() int64 {
	debug.FreeOSMemory()
	return measure.Memory(measure.Self)
}

// heapInUse also counts memory that was allocated and never touched, which is not resident.
func heapInUse() int64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapInuse + m.StackInuse)
}

// fullDefaults leaves all of KVRangeDB's sizes as they are by default, whatever the scale.
var fullDefaults = systems.Config{Defaults: true, Memtable: systems.FullMemtable}

func (r records) openSmallStores() (err error) {
	system, err := systems.Find(r.System)
	if err != nil {
		return err
	}
	var engines []systems.Engine
	defer func() {
		for _, engine := range engines {
			err = errors.Join(err, engine.Close())
		}
	}()
	resident, heap := heldMemory(), heapInUse()
	return r.measure(phase{name: "open", clients: 1, work: func(s *results.Sample) error {
		for s.Ops = 0; s.Ops < smallStores; s.Ops++ {
			engine, err := system.Open(&systems.Site{Dir: filepath.Join(r.Dir, strconv.Itoa(len(engines)))}, fullDefaults)
			if err != nil {
				return err
			}
			engines = append(engines, engine)
			c := newClient(engine, r.data, r.Seed)
			for rank := range r.data.Records {
				if err := errors.Join(c.at(rank).put(), c.get()); err != nil {
					return err
				}
			}
			if err := errors.Join(engine.Sync(), c.scan(shortScan, true)); err != nil {
				return err
			}
		}
		return nil
	}, after: func(s *results.Sample) error {
		s.Extra[results.HeldBytes] = float64(max(heldMemory()-resident, heapInUse()-heap)) / smallStores
		return nil
	}})
}

func (r records) workWithinBudget() error {
	cfg := fullDefaults
	cfg.Budget = kvrangedb.NewBudget(memoryBudget)
	if err := r.open(cfg); err != nil {
		return err
	}
	return r.measure(slices.Concat([]phase{r.load()}, r.reads(""), []phase{r.wholeScan()})...)
}
