package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// The crash simulator. A seed fixes a device, options and a workload. The store runs with no background goroutine,
// and the seed also picks when maintenance runs, so a failure repeats exactly:
//
//	KVR_SEED=N go test ./kvrangedb -run TestCrashSimulation

const crashesPerSeed = 40

type simulation struct {
	*testgen.Gen
	rig      *rig
	opts     Options
	clock    *testclock.Clock
	seed     uint64
	bounded  bool
	capacity int64
	db       *DB
	model    model
	held     []heldSnapshot
	// The batch that is being applied.
	writing []modelWrite
}

type heldSnapshot struct {
	*Snapshot
	contents contents
}

func oneOf[T any](g *testgen.Gen, choices ...T) T { return choices[g.IntN(len(choices))] }

// simulate runs one seed, and returns the first violation.
func simulate(seed uint64, sabotage string) (err error) {
	g := testgen.New(seed, 0, 128)
	g.Keys = oneOf(g, 12, 100, 100, 500)
	config := simkv.Config{
		Limits:     &device.Limits{OptimalValue: 128, MaxValue: oneOf(g, 160, 400, 4096), MinCharge: oneOf(g, 0, 0, 64)},
		Misleading: g.IntN(8) == 0,
		Capacity:   oneOf[int64](g, 0, 0, 0, 96<<10),
	}
	if config.Capacity > 0 {
		g.Keys = 3000
	}
	s := &simulation{Gen: g, clock: testclock.New(), seed: seed + 1, bounded: config.Capacity > 0, model: model{synced: contents{}, current: contents{}}, opts: Options{
		Lease: time.Hour, MemtableSize: oneOf(g, 1<<10, 1<<10, 4<<10),
		IndexCacheSize: oneOf[int64](g, -1, 1<<10, 0), ValueCacheSize: -1,
		Shared: g.IntN(6) == 0, SyncWrites: g.IntN(10) == 0, DisableRangeFilter: g.IntN(3) == 0,
	}}
	drives := 1
	if seed%8 == 7 && sabotage == "" {
		drives = 3
		config.Capacity /= 2
	}
	s.capacity = config.Capacity
	if s.rig, err = newRig(seed, config, drives, sabotage); err != nil {
		return err
	}
	for crash := range crashesPerSeed {
		if err := s.life(); err != nil {
			return fmt.Errorf("before crash %d: %w", crash, err)
		}
	}
	return s.end()
}

func (s *simulation) open(opts Options) (*DB, error) {
	return openDevice(s.rig.dev, &opts, manualWorld(s.clock, s.seed))
}

// life opens the store, uses it, and ends in a crash.
func (s *simulation) life() error {
	if s.IntN(5) == 0 {
		s.rig.arm(s.IntN(12), oneOf(s.Gen, 0, 0.05))
		var err error
		if s.db, err = s.open(s.opts); err == nil {
			err = s.db.sweep()
		}
		return errors.Join(s.excuse(err), s.crash())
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
	s.rig.arm(s.IntN(oneOf(s.Gen, 30, 300, 1000)), oneOf(s.Gen, 0, 0, 0.002, 0.03))
	for down := false; !down && !s.db.states.Closed(); down, _ = s.rig.state() {
		if err := s.excuse(s.act()); err != nil {
			return err
		}
	}
	return s.crash()
}

// excuse passes over the errors that the faults explain.
func (s *simulation) excuse(err error) error {
	_, faulty := s.rig.state()
	explained := faulty && (errors.Is(err, errDown) || errors.Is(err, errInjected) || errors.Is(err, ErrCorrupt)) ||
		(faulty || s.bounded) && errors.Is(err, ErrNoSpace)
	if explained && !errors.Is(err, errWrong) {
		return nil
	}
	return err
}

// crash kills the process, which leaves the drives as they are, or cuts the power.
func (s *simulation) crash() error {
	if s.db != nil && s.db.states.Close() {
		s.db.commits.Log().Wait()
		_ = s.db.release()
	}
	s.db, s.held = nil, nil
	s.clock = s.laterClock()
	// A takeover leaves a few small records for good. On a drive this small they would soon outweigh the reserve.
	for _, drive := range s.rig.drives {
		if s.bounded && s.opts.Shared {
			s.capacity += 256
			drive.SetCapacity(s.capacity)
		}
	}
	if s.IntN(5) == 0 {
		s.rig.arm(-1, 0)
		return nil
	}
	return s.rig.cutPower()
}

// recover opens the store with no faults, and holds it to the contract.
func (s *simulation) recover(readOnly bool) (err error) {
	opts := s.opts
	opts.ReadOnly = readOnly
	before := s.rig.dev.Counters()
	if s.db, err = s.open(opts); errors.Is(err, ErrNoStore) && len(s.model.synced) == 0 {
		return s.recover(false)
	} else if err != nil {
		return fmt.Errorf("open: %w\n%s", err, s.rig.census())
	}
	if did := s.rig.dev.Counters().Since(before); did.Lists > 0 || readOnly && !opts.Shared && did.Writes+did.Deletes > 0 {
		return fmt.Errorf("opening did %+v", did)
	}
	found, err := readContents(s.db)
	if err != nil {
		return fmt.Errorf("scan: %w", err)
	}
	// The keys of lost commits are those that a stray home could bring back.
	var keys [][]byte
	for _, batch := range s.model.unsynced {
		for _, w := range batch {
			if !w.ranged {
				keys = append(keys, w.key)
			}
		}
	}
	if err := s.model.recover(found, !readOnly); err != nil {
		return err
	}
	for range 40 {
		keys = append(keys, s.Key())
	}
	for _, key := range keys {
		if err := found.agrees(s.db, key); err != nil {
			return err
		}
	}
	return s.check()
}

func (s *simulation) check() error {
	report, err := s.db.Check(context.Background(), nil)
	if err == nil && len(report.Damage) > 0 {
		err = fmt.Errorf("the checker finds %v", report.Damage)
	}
	return err
}

func (s *simulation) act() error {
	db := s.db
	switch n := s.IntN(200); {
	case n < 90:
		return s.write(1)
	case n < 115:
		return s.write(1 + s.IntN(oneOf(s.Gen, 4, 4, 40)))
	case n < 125:
		return s.synced(db.Sync())
	case n < 160:
		return s.read()
	case n < 180:
		if s.IntN(2) == 0 && !db.commits.Behind() {
			db.commits.Rotate()
		}
		_, err := db.scheduler.Round(oneOf(s.Gen, scheduler.Busy, scheduler.Tidy, scheduler.Idle, scheduler.Rest, scheduler.Full))
		return err
	case n < 186:
		return db.sweep()
	case n < 188:
		return db.Compact(context.Background())
	case n < 189:
		return s.synced(db.Close())
	case n < 193:
		snapshot, err := db.NewSnapshot()
		s.held = append(s.held, heldSnapshot{snapshot, maps.Clone(s.model.current)})
		return err
	case len(s.held) > 0:
		h := s.held[0]
		s.held = s.held[1:]
		found, err := readContents(h)
		if err == nil && !maps.Equal(found, h.contents) {
			err = fmt.Errorf("%w: in a snapshot %s", errWrong, difference(found, h.contents))
		}
		if _, faulty := s.rig.state(); !faulty && err != nil {
			return fmt.Errorf("%w: %w", errWrong, err)
		}
		return errors.Join(err, h.Close())
	}
	return nil
}

func (s *simulation) synced(err error) error {
	if err == nil {
		s.model.sync()
	}
	return err
}

func (s *simulation) read() error {
	if n := s.IntN(4); n < len(s.held) {
		return s.held[n].contents.agrees(s.held[n], s.Key())
	}
	return s.model.current.agrees(s.db, s.Key())
}

func (s *simulation) write(n int) error {
	var b Batch
	writes := make([]modelWrite, n)
	for i := range writes {
		w := &writes[i]
		switch kind := s.IntN(100); {
		case kind < 2 && (!s.bounded || s.IntN(20) == 0):
			w.ranged = true
			w.key, w.value = s.Range()
			b.DeleteRange(w.key, w.value)
		case kind < 25:
			w.key = s.Key()
			b.Delete(w.key)
		default:
			w.put, w.key, w.value = true, s.Key(), s.Value()
			b.PutWith(w.key, w.value, PutOptions{Placement: oneOf(s.Gen, Auto, Auto, Hot, Cold)})
		}
	}
	before := s.db.commits.Counts().Commits
	s.writing = writes
	err := s.db.Apply(&b)
	s.writing = nil
	if committed := s.db.commits.Counts().Commits > before; committed {
		s.model.commit(writes)
		if s.opts.SyncWrites {
			return s.synced(err)
		} else if err != nil {
			return fmt.Errorf("%w: a batch was committed, and Apply returned %w", errWrong, err)
		}
	}
	return err
}

// end checks that all the crashes leaked nothing, and that even a full store can be emptied and filled again.
func (s *simulation) end() error {
	if err := s.recover(false); err != nil {
		return err
	}
	db, ctx := s.db, context.Background()
	defer db.Close()
	if s.bounded {
		for _, key := range slices.Sorted(maps.Keys(s.model.current)) {
			if err := db.Delete([]byte(key)); err != nil {
				return fmt.Errorf("delete on a full device: %w\n%s", errors.Join(err, db.scheduler.Reclaim()), s.rig.census())
			}
		}
		if err := db.Put([]byte("again"), make([]byte, 1000)); err != nil {
			return fmt.Errorf("put on an emptied device: %w", err)
		}
	}
	if err := errors.Join(db.sweep(), db.Compact(ctx), s.check()); err != nil {
		return err
	}
	leaked, err := leaks(db)
	if len(leaked) > 0 {
		return fmt.Errorf("leaked %v", leaked)
	}
	return err
}

// simulateMany runs seeds from first on, on every processor, for as long as more says.
func simulateMany(t *testing.T, first uint64, more func(seedsStarted uint64) bool) {
	if text := os.Getenv("KVR_SEED"); text != "" {
		seed, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			t.Fatalf("KVR_SEED: %v", err)
		}
		first, more = seed, func(started uint64) bool { return started == 0 }
	}
	var started, passed, failed atomic.Uint64
	var group sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for n := started.Add(1) - 1; more(n) && failed.Load() < 5; n = started.Add(1) - 1 {
				if err := simulate(first+n, ""); err != nil {
					failed.Add(1)
					t.Errorf("KVR_SEED=%d: %v", first+n, err)
				} else {
					passed.Add(1)
				}
			}
		})
	}
	group.Wait()
	t.Logf("%d crashes with no violation, on %d seeds from %d", passed.Load()*crashesPerSeed, passed.Load(), first)
}

func TestCrashSimulation(t *testing.T) {
	seeds := uint64(64)
	if testing.Short() {
		seeds = 8
	}
	simulateMany(t, 0, func(started uint64) bool { return started < seeds })
}

func TestSoakCrashSimulation(t *testing.T) {
	length, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("KVR_SOAK does not give a duration, such as 10m")
	}
	first, end := rand.Uint64N(1<<40), time.Now().Add(length)
	if text := os.Getenv("KVR_FIRST_SEED"); text != "" {
		if first, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("KVR_FIRST_SEED: %v", err)
		}
	}
	simulateMany(t, first, func(uint64) bool { return time.Now().Before(end) })
}

func TestCrashSimulationCatchesAMissingFlush(t *testing.T) {
	for flush, caller := range map[string]string{
		"of the log":        "commitlog.(*Log).Sync",
		"before a manifest": "manifest.(*Writer).Tidy",
		"after a manifest":  "manifest.(*Writer).Commit",
	} {
		var err error
		seed := uint64(0)
		for ; err == nil && seed < 50; seed++ {
			err = simulate(seed, caller)
		}
		if err == nil {
			t.Errorf("without the flush %s, %d seeds pass", flush, seed)
		}
		t.Logf("without the flush %s, seed %d fails: %v", flush, seed-1, err)
	}
}
