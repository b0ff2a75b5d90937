package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// newSharedSimulation returns one that has a single actor and no queue, and so needs no bubble.
func newSharedSimulation(seed uint64) (*simulation, error) {
	g := testgen.New(seed, 200, simulatedPack)
	return newSimulation(g, setup{
		seed: seed, drives: 1, depth: 1, drive: simkv.Config{Limits: &device.Limits{OptimalValue: simulatedPack, MaxValue: 400}},
		opts: Options{
			Shared: true, MemtableSize: 1 << 10, Lease: time.Hour,
			IndexCacheSize: oneOf[int64](g, -1, 0), ValueCacheSize: oneOf[int64](g, -1, 1<<20),
		},
	}, new(reach))
}

// interrupt runs pause once, in the middle of whatever the store is doing after some more device commands.
func (s *simulation) interrupt(commands int, pause func()) {
	s.rig.drives[0].SetHook(func(c simkv.Command) simkv.Fault {
		if c.Op != simkv.OpRetrieve || s.IntN(16) == 0 {
			commands--
		}
		if commands < 0 {
			s.rig.drives[0].SetHook(nil)
			pause()
		}
		return simkv.Fault{}
	})
}

func (s *simulation) actFor(n int) (err error) {
	for ; n > 0 && err == nil && !s.db.states.Closed(); n-- {
		err = s.solo.act()
	}
	return err
}

// isOusted reports whether err says no more than that another writer has the store.
func isOusted(err error) bool {
	return !slices.ContainsFunc(causes(err), func(cause error) bool {
		return errors.Is(cause, errWrong) || !errors.Is(cause, ErrFenced) && !errors.Is(cause, ErrLocked)
	})
}

// A writer is paused at any device command, even while it opens. Another takes over and works, and then the first
// goes on as if nothing had happened.
func simulateTakeovers(seed uint64) error {
	s, err := newSharedSimulation(seed)
	if err == nil {
		err = s.recover(false)
	}
	if err != nil {
		return err
	}
	for range 10 {
		var next *simulation
		var nextErr error
		s.interrupt(s.IntN(oneOf(s.Gen, 10, 400)), func() {
			next = &simulation{Gen: s.Gen, setup: s.setup, rig: s.rig, clock: s.laterClock(), model: s.model.fork(), reach: s.reach}
			if nextErr = next.recover(false); nextErr == nil {
				nextErr = next.actFor(s.IntN(200))
			}
			if s.IntN(2) == 0 {
				s.clock.Advance(15 * s.opts.Lease) // it wakes to find every lease run out, the new writer's too
			}
		})
		for next == nil {
			if s.db == nil || s.db.states.Closed() {
				var db *DB
				db, err = s.open(s.opts)
				s.use(db)
				if err == nil && next == nil {
					var found contents
					if found, err = readContents(s.db); err == nil && next == nil {
						err = s.model.recover(found, true)
					}
				}
			} else {
				err = s.solo.act()
			}
			if err != nil && (next == nil || !isOusted(err)) {
				return fmt.Errorf("the paused writer: %w", err)
			}
		}
		if nextErr != nil {
			return fmt.Errorf("the new writer: %w", nextErr)
		}
		if zombie := s.db; zombie != nil && zombie.origin.Epoch > next.db.origin.Epoch {
			// It was paused before it took an epoch, so it is the one that took over.
			next.use(zombie)
			s.model = next.model // the zombie tells s of its commits
			found, err := readContents(zombie)
			if err = errors.Join(err, next.model.recover(found, true)); err != nil {
				return err
			}
		} else if zombie != nil && !zombie.states.Closed() {
			_ = zombie.Put([]byte("zombie"), make([]byte, 300))
			_ = zombie.Compact(context.Background())
			if err := errors.Join(zombie.Put([]byte("zombie"), nil), zombie.Sync()); !errors.Is(err, ErrFenced) {
				return fmt.Errorf("the paused writer's Put and Sync gave %w", err)
			}
			_ = zombie.Close()
		}
		if s = next; s.db.states.Closed() || s.IntN(2) == 0 {
			if err := errors.Join(s.crash(), s.recover(false)); err != nil {
				return err
			}
		}
		found, err := readContents(s.db)
		if err = errors.Join(err, s.check()); err != nil || !maps.Equal(found, s.model.current) {
			return fmt.Errorf("after the paused writer went on: %s: %w", difference(found, s.model.current), err)
		}
	}
	return nil
}

func forSeeds(t *testing.T, n uint64, simulate func(seed uint64) error) {
	if testing.Short() {
		n /= 8
	}
	for seed := range n {
		if err := simulate(seed); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestAPausedWriterHarmsNothing(t *testing.T) { forSeeds(t, 80, simulateTakeovers) }

func TestLeaseKeepsASecondWriterOut(t *testing.T) {
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	open := func(opts Options) *DB {
		t.Helper()
		opts.Shared = true
		db, err := OpenDevice(dev, &opts)
		if err != nil {
			t.Fatal(err)
		}
		return db
	}
	live := open(Options{Lease: time.Hour})
	if _, err := OpenDevice(dev, nil); !errors.Is(err, ErrLocked) {
		t.Fatalf("beside a live writer, open gives %v", err)
	}
	if err := live.Close(); err != nil {
		t.Fatal(err)
	}

	// With no background work it never renews its lease, as if it were paused.
	clock := testclock.At(time.Now().Add(-time.Hour))
	paused, err := openDevice(dev, &Options{Shared: true, Lease: time.Minute}, manualWorld(clock, 1))
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(paused.Put([]byte("k"), []byte("synced")), paused.Sync()); err != nil {
		t.Fatal(err)
	}
	clock.Advance(time.Hour)
	next := open(Options{Lease: time.Hour})
	defer next.Close()
	if err := paused.Put([]byte("k"), []byte("late")); !errors.Is(err, ErrFenced) {
		t.Errorf("the paused writer's Put gives %v", err)
	}
	if err := paused.Close(); !errors.Is(err, ErrFenced) {
		t.Errorf("the paused writer's Close gives %v", err)
	}
	if got, err := next.Get([]byte("k")); string(got) != "synced" {
		t.Errorf("the new writer reads %q, %v", got, err)
	}
	if _, err := OpenDevice(dev, nil); !errors.Is(err, ErrLocked) {
		t.Errorf("beside the new writer, open gives %v", err)
	}
}

func TestAManifestWhoseReplyWasLostCannotBeWrittenAgainPastAFence(t *testing.T) {
	dev, _ := simkv.NewMemory(simkv.Config{})
	ctx, opts := context.Background(), &Options{Shared: true, Lease: time.Hour}
	old, err := OpenManual(dev, opts)
	if err != nil {
		t.Fatal(err)
	}
	defer old.Close()
	dev.SetHook(func(c simkv.Command) simkv.Fault {
		if !isManifestOf(c, 0) {
			return simkv.Fault{}
		}
		return simkv.Fault{Err: errInjected, Applied: true}
	})
	if err := old.catalog.Do(old.catalog.WriteManifest); !errors.Is(err, errInjected) {
		t.Fatal(err)
	}
	dev.SetHook(nil)
	next, err := openDevice(dev, opts, manualWorld(testclock.At(time.Now().Add(2*opts.Lease)), 1))
	if err != nil {
		t.Fatal(err)
	}
	defer next.Close()
	if err := errors.Join(next.Put([]byte("k"), nil), next.Compact(ctx)); err != nil {
		t.Fatal(err)
	}
	if err := old.Compact(ctx); !errors.Is(err, ErrFenced) {
		t.Errorf("the old writer's next manifest gives %v", err)
	}
}

func TestAnOustedWriterTakesNothingForDamage(t *testing.T) {
	old := startManual(t, simkv.Config{}, Options{Shared: true, Lease: time.Hour, IndexCacheSize: -1})
	old.setAll(100, 10, Cold)
	old.compact()
	old.setAll(100, 10, Cold)
	old.must(old.Sync())
	next, err := openDevice(old.drive, &old.given, manualWorld(testclock.At(time.Now().Add(2*time.Hour)), 1))
	old.must(err)
	defer next.Close()
	old.must(errors.Join(next.DeleteRange(nil, nil), next.Compact(context.Background())))
	if err := old.compactNow(); !errors.Is(err, ErrFenced) || errors.Is(err, ErrCorrupt) {
		t.Errorf("once the next writer has collected the index, the old one's Compact gives %v", err)
	}
	if report, err := old.Check(context.Background(), nil); !errors.Is(err, ErrFenced) {
		t.Errorf("its Check gives %v, %v", report, err)
	}
}

// The next writer may be deleting or replacing them, and a repair would bring back what it has got rid of.
func TestAnOustedWriterRepairsNoRootsOfTheNext(t *testing.T) {
	old := startManual(t, simkv.Config{}, Options{Shared: true, Lease: time.Hour})
	next, err := openDevice(old.drive, &old.given, manualWorld(testclock.At(time.Now().Add(2*time.Hour)), 1))
	old.must(err)
	defer next.Close()
	old.must(errors.Join(next.Put([]byte("k"), nil), next.Compact(context.Background())))
	head, m := old.newest()
	old.must(errors.Join(old.drive.Delete(head.ID.Key()), old.drive.Delete(m.Directory[0].ID().Key())))
	did := old.cost(func() {
		if _, err := old.Check(context.Background(), nil); err != nil {
			old.mustFail(err, ErrFenced)
		}
	})
	if did.Writes > 0 {
		t.Errorf("its Check took %+v", did)
	}
}
