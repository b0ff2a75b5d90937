package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// setup is what a seed fixes for all the lives of its store.
type setup struct {
	seed          uint64
	opts          Options
	drive         simkv.Config
	drives, depth int
	// roomy is set for a capacity that the store will not fill.
	roomy bool
	// damaging is set if records are spoilt for good.
	damaging bool
	sabotage string
}

// simulation is one store, through many lives. Each life opens it, uses it, and ends in a crash.
type simulation struct {
	*testgen.Gen
	setup
	rig   *rig
	clock *testclock.Clock
	model *model
	reach *reach

	harm *harm
	// What the seed has damaged so far, and whether that has cost index entries.
	everDamaged []record.ID
	lostEntries bool

	db *DB
	// solo does everything, in a life that has only one actor.
	solo *actor
	// lastRoom is when the life's latest commit began that only puts, and so found room.
	lastRoom atomic.Int64
	// failedCalls counts those of the life that met a failed command.
	failedCalls atomic.Int64
}

func oneOf[T any](g *testgen.Gen, choices ...T) T { return choices[g.IntN(len(choices))] }

const (
	simulatedPack = 128
	// A value cache of this size evicts within a life.
	evictingValueCache = 4 << 10
)

func drawSetup(g *testgen.Gen, seed uint64, sabotage string) setup {
	s := setup{seed: seed, sabotage: sabotage, drives: 1, depth: oneOf(g, 1, 1, 2, 8)}
	s.drive = simkv.Config{
		Limits:     &device.Limits{OptimalValue: simulatedPack, MaxValue: oneOf(g, 160, 400, 4096), MinCharge: oneOf(g, 0, 0, 64)},
		Misleading: g.IntN(8) == 0,
		Capacity:   oneOf[int64](g, 0, 0, 0, 96<<10),
	}
	if s.drive.Misleading && !s.bounded() {
		s.drive.Capacity, s.roomy = 512<<10, true // with no bound, a life would end before its ballast is written
	}
	s.opts = Options{
		Compression: oneOf(g, DefaultCompression, DefaultCompression, BestCompression, NoCompression),
		Lease:       time.Hour, MemtableSize: oneOf(g, 1<<10, 1<<10, 4<<10),
		IndexCacheSize: oneOf[int64](g, -1, 1<<10, 0),
		ValueCacheSize: oneOf[int64](g, -1, -1, -1, -1, 4<<20, 4<<20, 4<<20, evictingValueCache),
		Shared:         g.IntN(6) == 0, SyncWrites: g.IntN(10) == 0, DisableRangeFilter: g.IntN(3) == 0,
	}
	if seed%5 == 3 { // other stores have taken the budget, so tables rotate before they are full
		s.opts.Memory = NewBudget(MinBudget)
		s.opts.Memory.shared().NewAccount().Charge(memory.Memtables, MinBudget)
		s.opts.MemtableSize = 8 << 10 // above what a table starts with
	}
	s.damaging = seed%3 == 2 && sabotage == ""
	if seed%8 == 7 && sabotage == "" {
		s.drives = 3
		s.drive.Capacity /= 2
	}
	return s
}

func (s *setup) bounded() bool { return s.drive.Capacity > 0 && !s.roomy }

func newSimulation(g *testgen.Gen, setup setup, reach *reach) (s *simulation, err error) {
	s = &simulation{Gen: g, setup: setup, clock: testclock.New(), model: newModel(), reach: reach}
	s.rig, err = newRig(s.seed, s.drive, s.drives, s.sabotage)
	if err == nil {
		s.rig.timeline.seed = s.seed
	}
	return s, err
}

const crashesPerSeed = 40

// runSeed returns the first violation. It runs in a bubble.
func runSeed(seed uint64, sabotage string, reach *reach) error {
	g := testgen.New(seed, 0, simulatedPack)
	s, err := newSimulation(g, drawSetup(g, seed, sabotage), reach)
	if err != nil {
		return err
	}
	g.Keys = oneOf(g, 12, 100, 100, 500)
	if s.bounded() {
		g.Keys = 3000
	}
	s.rig.timeline.set(s.depth > 1 || s.drives > 1)
	defer s.kill()
	for crash := range crashesPerSeed {
		if err := s.life(); err != nil {
			return fmt.Errorf("before crash %d, with %v: %w", crash, s.harm, err)
		}
	}
	reach.add(overlaps, s.rig.timeline.overlapped.Load())
	return s.end()
}

func (s *simulation) open(opts Options) (*DB, error) {
	env := manualWorld(s.clock, s.seed+1)
	env.inlineBelow = realWorld.inlineBelow
	env.pinOwner = s.Uint64
	env.committed = func(b *commit.Batch) { s.model.committed(b) }
	interludes := s.Fork()
	env.interlude = func(db *DB) {
		// A failure is the flush's own, and the next one meets it again if it lasts.
		if flushed, _ := flushAmidJob(db, interludes.Uint64()); flushed {
			s.reach.addFlushAmid(jobAtWork())
		}
	}
	dev := &probe{Device: s.rig.dev, records: s.rig.dev, rig: s.rig, reach: s.reach, depth: s.depth, sabotage: s.sabotage}
	db, err := openDevice(dev.asDevice(), &opts, env)
	if !opts.ReadOnly {
		dev.writer = db
	}
	return db, err
}

// use makes db the store that the actors work on. It may be nil.
func (s *simulation) use(db *DB) {
	s.db = db
	s.solo = s.newActor(allRounder)
	s.failedCalls.Store(0)
	s.lastRoom.Store(int64(s.rig.evidence.now()))
}

func (s *simulation) life() error {
	if s.IntN(5) == 0 {
		return errors.Join(s.recoverAmidFaults(), s.crash())
	}
	if s.IntN(8) == 0 {
		if err := s.recover(true); err != nil {
			return fmt.Errorf("read-only: %w", err)
		}
		if err := s.db.Close(); err != nil {
			return err
		}
	}
	if err := s.recover(false); err != nil {
		return err
	}
	if err := s.harmOrHeal(); err != nil || s.db == nil {
		return err
	}
	s.rig.arm(s.IntN(oneOf(s.Gen, 30, 300, 1000)), oneOf(s.Gen, 0, 0, 0.002, 0.03))
	if err := s.perform(s.drawCast()); err != nil {
		return err
	}
	return s.crash()
}

// harmOrHeal may damage a sound store, and heals a damaged one after a few lives. It may end in a crash.
func (s *simulation) harmOrHeal() error {
	switch {
	case s.harm != nil && s.harm.livesLeft == 0:
		return s.heal()
	case s.harm != nil:
		s.harm.livesLeft--
	case s.damaging && s.IntN(2) == 0:
		if err := s.doHarm(); err != nil || s.IntN(2) == 0 {
			return err
		}
		return s.crash()
	}
	return nil
}

func (s *simulation) recoverAmidFaults() error {
	s.rig.arm(s.IntN(oneOf(s.Gen, 12, 12, 60)), oneOf(s.Gen, 0, 0.05))
	began := s.beginCall()
	db, err := s.open(s.opts)
	s.use(db)
	began.meetsHarm = s.harm.stopsOpen(err)
	if err == nil {
		err = db.sweep()
	}
	return s.excuse(began, err)
}

func (s *simulation) beginCall() call {
	now := s.rig.evidence.now()
	return call{began: now, refusedSince: now, harm: s.harm}
}

// excuse passes over the errors that the faults explain.
func (s *simulation) excuse(c call, err error) error {
	c.closed = s.db != nil && s.db.states.Closed()
	if violation := s.rig.evidence.excuse(c, err); violation != nil {
		return violation
	}
	if errors.Is(err, errInjected) {
		s.failedCalls.Add(1)
		s.reach.add(excusedFailures, 1)
	}
	s.reach.countIf(excusedFlips, errors.Is(err, ErrCorrupt) && !c.meetsHarm)
	s.reach.countIf(excusedHarm, errors.Is(err, ErrCorrupt) && c.meetsHarm)
	s.reach.countIf(excusedNoSpace, errors.Is(err, ErrNoSpace))
	return nil
}

// try makes a call, and returns its error unless that has an excuse.
func (s *simulation) try(do func() error) error {
	began := s.beginCall()
	return s.excuse(began, do())
}

// kill ends the store's process, with no chance to write.
func (s *simulation) kill() {
	if s.db == nil {
		return
	}
	if s.db.states.Close() {
		if s.db.commits != nil {
			s.db.commits.Log().Wait()
		}
		s.db.values.Cache.Close()
		_ = s.db.release() // it keeps the device
	}
	s.reach.addStats(s.db.Stats())
	s.use(nil)
}

// crash kills the process, which leaves the drives as they are, or cuts the power.
func (s *simulation) crash() error {
	s.kill()
	s.clock = s.laterClock()
	// A takeover leaves a few small records for good. On a drive this small they would soon outweigh the reserve.
	if s.bounded() && s.opts.Shared {
		s.drive.Capacity += 512
		for _, drive := range s.rig.drives {
			drive.SetCapacity(s.drive.Capacity)
		}
	}
	if s.IntN(5) == 0 {
		s.reach.add(kills, 1)
		s.rig.arm(-1, 0)
		return nil
	}
	s.reach.add(powerCuts, 1)
	return s.rig.cutPower()
}

// laterClock returns a clock by which all leases so far have run out. The store's own stays behind, as a paused one's
// may, so that its lease does not tell it that it was fenced.
func (s *simulation) laterClock() *testclock.Clock {
	return testclock.At(s.clock.Now().Add(10 * s.opts.Lease))
}

// recover opens the store with no faults, and holds it to the contract.
func (s *simulation) recover(readOnly bool) error {
	opts := s.opts
	opts.ReadOnly = readOnly
	before := s.rig.dev.Counters()
	db, err := s.open(opts)
	switch {
	case readOnly && errors.Is(err, ErrNoStore) && len(s.model.synced) == 0:
		return s.recover(false)
	case s.harm.stopsOpen(err):
		s.reach.add(reportedLogs, 1)
		if err := s.undoHarm(); err != nil {
			return err
		}
		return s.recover(readOnly)
	case err != nil:
		return fmt.Errorf("open: %w\n%s", err, s.rig.census())
	}
	s.use(db)
	if did := s.rig.dev.Counters().Since(before); did.Lists > 0 || readOnly && !opts.Shared && did.Writes+did.Deletes > 0 {
		return fmt.Errorf("opening did %+v", did)
	}
	hasHoles := func(end manifest.EpochEnd) bool { return len(end.Holes) > 0 }
	s.reach.countIf(ticketHoles, slices.ContainsFunc(db.states.Current().Ends, hasHoles))
	return s.verifyRecovered(!readOnly)
}

func (s *simulation) verifyRecovered(durable bool) error {
	defer s.rig.timeline.set(false)() // it only reads, and goes faster so
	found, _, err := s.readAroundHarm(s.db)
	if err != nil {
		return fmt.Errorf("scan: %w", err)
	}
	s.reach.countIf(lostCommits, !maps.Equal(found, s.model.current))
	// The keys of lost commits are those that a stray home could bring back.
	keys := s.model.unsyncedKeys()
	if err := s.model.recover(found, durable); err != nil {
		return err
	}
	for range 40 {
		keys = append(keys, s.Key())
	}
	for _, key := range keys {
		err := found.agrees(s.db, key)
		if err != nil && (!errors.Is(err, ErrCorrupt) || !s.harm.mayLose(found, key)) {
			return err
		}
	}
	if s.harm != nil {
		return nil // a check would repair it before the store has had to work with it
	}
	return s.check()
}

// check returns as errors what the checker finds, but for the cost of lasting damage.
func (s *simulation) check() error {
	var atRisk contents
	if s.harm != nil {
		atRisk = s.harm.atRisk // commits may go on meanwhile, so which of these are left is not known
	}
	report, err := s.db.Check(context.Background(), nil)
	if err != nil {
		return err
	}
	return s.judgeReport(report, atRisk)
}

func (s *simulation) judgeReport(report *Report, held contents) (err error) {
	for _, d := range report.Damage {
		if !s.harm.explains(d, held) {
			err = errors.Join(err, fmt.Errorf("the checker finds %w", d.Err))
		}
	}
	return err
}

// end checks that all the crashes leaked nothing, and that even a full store can be emptied and filled again.
func (s *simulation) end() error {
	if err := s.recover(false); err != nil {
		return err
	}
	db := s.db
	defer db.Close()
	if s.harm != nil {
		if err := s.heal(); err != nil {
			return err
		}
	}
	if s.bounded() {
		for _, key := range slices.Sorted(maps.Keys(s.model.current)) {
			if err := db.Delete([]byte(key)); err != nil {
				return fmt.Errorf("delete on a full device: %w\n%s", errors.Join(err, db.scheduler.Reclaim()), s.rig.census())
			}
		}
		if err := db.Put([]byte("again"), make([]byte, 1000)); err != nil {
			return fmt.Errorf("put on an emptied device: %w", err)
		}
	}
	if err := errors.Join(db.sweep(), db.Compact(context.Background()), s.check()); err != nil {
		return err
	}
	leaked, err := leaks(db)
	leaked = slices.DeleteFunc(leaked, s.mayStay)
	if len(leaked) > 0 {
		return fmt.Errorf("leaked %v", leaked)
	}
	return err
}
