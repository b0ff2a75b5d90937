package study

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"strings"
	"time"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// run is a job in progress.
type run struct {
	Job
	emit    func(results.Sample) error
	pass    func() error
	clients int
	site    *systems.Site
	// engine is nil in a study that opens none.
	engine systems.Engine
	// watched is the process whose memory counts.
	watched string
	// phases counts those begun, so that each draws other random numbers.
	phases uint64
	// latency is that of the current phase.
	latency measure.Histogram
	// stopped is when its work called stopClock, if it did.
	stopped time.Time
	// staysCached has the files read again before each kind of work, since they lay idle while others had their turns.
	staysCached bool
}

// config is the memory that every system gets. It shrinks with the data, so that a small run also flushes,
// compacts and misses its cache.
func (r *run) config() systems.Config {
	scale := min(r.Scale, 1)
	return systems.Config{
		Cache: max(int64(systems.FullCache*scale), 1<<20), Memtable: max(int64(systems.FullMemtable*scale), 1<<20),
	}
}

// open opens the job's system, after closing it if it is open.
func (r *run) open(cfg systems.Config) error {
	system, err := systems.Find(r.System)
	if err != nil {
		return err
	}
	if err := r.closeEngine(); err != nil {
		return err
	}
	if r.engine, err = system.Open(r.site, cfg); err == nil && cfg.Reading {
		r.settle(r.quiet("")) // closing flushed a memtable, which may start a compaction
	}
	return err
}

func (r *run) closeEngine() error {
	engine := r.engine
	if r.engine = nil; engine == nil {
		return nil
	}
	return engine.Close()
}

// phase is one measurement.
type phase struct {
	name  string
	x     float64
	round int
	// clients, if set, replaces the number that the medium has.
	clients int
	// before, if set, runs before the clock starts.
	before func() error
	// writes says to wait for background work, and to measure the space taken.
	writes bool
	// warm says to run the work once before, unmeasured, to fill the caches.
	warm bool
	// work is timed. It fills in what only it knows.
	work func(*results.Sample) error
	// finish, if set, is the background work that follows.
	finish func() error
	// after, if set, adds figures once the clock has stopped.
	after func(*results.Sample) error
}

func warmed(p phase) phase {
	p.warm = true
	return p
}

// measure runs phases in turn, up to the first that fails, and reports a sample of each.
func (r *run) measure(phases ...phase) error {
	for _, p := range phases {
		if err := r.measureOne(p); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}

func (r *run) measureOne(p phase) error {
	clients := cmp.Or(p.clients, r.clients)
	if r.phases++; p.warm {
		if err := p.work(&results.Sample{Clients: clients}); err != nil {
			return err
		}
		r.phases++
	}
	if p.before != nil {
		if err := p.before(); err != nil {
			return err
		}
	}
	s := results.Sample{
		Case: r.Case, Repeat: r.Repeat, Phase: p.name, Round: p.round, X: p.x, Clients: clients, Extra: map[string]float64{},
	}
	r.latency, r.stopped = measure.Histogram{}, time.Time{}
	runtime.GC()
	stopProfile, err := r.profile(p)
	if err != nil {
		return err
	}
	peakMemory := measure.WatchPeak(func() int64 { return measure.Memory(r.watched) })
	counters, _ := r.site.Counters()
	busy := r.site.BusyTime()
	io, cpu, began := measure.IO(results.HostIO{}), measure.CPU(), time.Now()

	err = p.work(&s)
	s.Seconds = cmp.Or(r.stopped, time.Now()).Sub(began).Seconds()
	if p.writes && err == nil {
		worked, ended := r.settle(r.quiet(p.name))
		s.SettleSeconds, s.Unsettled = worked.Seconds(), !ended
	}
	if p.finish != nil && err == nil {
		err = p.finish()
		s.SettleSeconds = time.Since(began).Seconds() - s.Seconds
	}

	s.P50, s.P99, s.P999 = r.latency.Micros(0.5), r.latency.Micros(0.99), r.latency.Micros(0.999)
	s.Extra[results.LongestSeconds] = r.latency.Longest().Seconds()
	s.CPUSeconds = (measure.CPU() - cpu).Seconds()
	s.Host, s.PeakMemory = measure.IO(io), peakMemory()
	if now, ok := r.site.Counters(); ok {
		s.Device, s.BusySeconds = new(now.Since(counters)), (r.site.BusyTime() - busy).Seconds()
	}
	if engine, ok := r.engine.(systems.Cacher); ok {
		s.Extra[results.CachedBytes] = float64(engine.Cached())
	}
	if err = errors.Join(err, stopProfile()); err != nil {
		return err
	}
	if p.writes {
		if s.Stored, err = r.site.Stored(); err != nil {
			return err
		}
	}
	if p.after != nil {
		if err := p.after(&s); err != nil {
			return err
		}
	}
	return r.emit(s)
}

// stopClock leaves the rest of a phase's work out of its time.
func (r *run) stopClock() { r.stopped = time.Now() }

// Below this scale a run is only a test that the studies work, and waits for nothing that it need not.
const leastTimedScale = 0.01

// longQuiet outlasts the second without writes after which KVRangeDB and simkv start some of their work.
const longQuiet = 1300 * time.Millisecond

// quiet is how long nothing must happen for background work to count as ended. Small runs wait less, except for
// KVRangeDB after a phase that leaves garbage, and outside tests.
func (r *run) quiet(phase string) time.Duration {
	leavesGarbage := phase == "aging" || phase == "overwrite" || phase == "reopen"
	if _, ours := r.engine.(*systems.KVRangeDB); ours && r.Scale >= leastTimedScale && leavesGarbage {
		return longQuiet
	}
	return min(r.Phase*2/3, longQuiet)
}

// settle waits for background work. It returns the time that this took, and whether it ended.
func (r *run) settle(quiet time.Duration) (time.Duration, bool) {
	last, _ := r.site.Counters()
	return measure.Settle(quiet, max(time.Minute, 100*r.Phase), func() bool {
		before := last
		last, _ = r.site.Counters()
		return last != before || r.engine.Busy()
	})
}

func (r *run) profile(p phase) (stop func() error, err error) {
	if r.Profiles == "" {
		return func() error { return nil }, nil
	}
	name := fmt.Sprint(r.Job, " ", p.name)
	if p.x != 0 {
		name += fmt.Sprint(" ", p.x)
	}
	if p.round != 0 {
		name += fmt.Sprint(" round ", p.round)
	}
	f, err := os.Create(filepath.Join(r.Profiles, strings.ReplaceAll(name, " ", "_")+".prof"))
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return func() error {
		pprof.StopCPUProfile()
		return f.Close()
	}, nil
}

// drive runs one operation for each client, and adds what they did to s.
func (r *run) drive(s *results.Sample, load measure.Load, ops []measure.Op) error {
	if load.Stride == 0 {
		load.Stride = 17
	}
	if r.Medium == results.Model {
		load.Stride = 1 // the clock costs nothing beside a drive
	}
	outcome, err := measure.Drive(load, ops)
	s.Ops += outcome.Ops
	r.latency.Merge(&outcome.Latency)
	return err
}
