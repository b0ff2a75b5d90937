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
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

func newSharedSimulation(seed uint64) (s *simulation, err error) {
	g := testgen.New(seed, 200, 128)
	s = &simulation{Gen: g, model: model{synced: contents{}, current: contents{}}, opts: Options{
		manual: true, force: true, seed: seed + 1,
		Shared: true, MemtableSize: 1 << 10, IndexCacheSize: oneOf[int64](g, -1, 0), Lease: time.Hour,
	}}
	s.rig, err = newRig(seed, simkv.Config{Limits: &device.Limits{OptimalValue: 128, MaxValue: 400}}, 1, "")
	return s, err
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
	for ; n > 0 && err == nil && !s.db.closed.Load(); n-- {
		err = s.act()
	}
	return err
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
			next = &simulation{Gen: s.Gen, rig: s.rig, opts: s.opts, model: model{
				synced: maps.Clone(s.model.synced), unsynced: slices.Clone(s.model.unsynced),
			}}
			if s.writing != nil {
				next.model.unsynced = append(next.model.unsynced, s.writing)
			}
			if nextErr = next.recover(false); nextErr == nil {
				nextErr = next.actFor(s.IntN(200))
			}
		})
		for next == nil {
			if s.held = nil; s.db == nil || s.db.closed.Load() {
				s.db, err = OpenDevice(s.rig.dev, &s.opts)
				if err == nil && next == nil {
					var found contents
					if found, err = readContents(s.db); err == nil && next == nil {
						err = s.model.recover(found, true)
					}
				}
			} else {
				err = s.act()
			}
			if err != nil && (next == nil || !errors.Is(err, ErrFenced) && !errors.Is(err, ErrLocked) && !errors.Is(err, ErrCorrupt)) {
				return fmt.Errorf("the paused writer: %w", err)
			}
		}
		if nextErr != nil {
			return fmt.Errorf("the new writer: %w", nextErr)
		}
		if zombie := s.db; zombie != nil && zombie.epoch > next.db.epoch {
			// It was paused before it took an epoch, so it is the one that took over.
			next.db, next.held = zombie, nil
			found, err := readContents(zombie)
			if err = errors.Join(err, next.model.recover(found, true)); err != nil {
				return err
			}
		} else if zombie != nil && !zombie.closed.Load() {
			_ = zombie.Put([]byte("zombie"), make([]byte, 300))
			_ = zombie.Compact(context.Background())
			if err := errors.Join(zombie.Put([]byte("zombie"), nil), zombie.Sync()); !errors.Is(err, ErrFenced) {
				return fmt.Errorf("the paused writer's Put and Sync gave %w", err)
			}
			_ = zombie.Close()
		}
		if s = next; s.db.closed.Load() || s.IntN(2) == 0 {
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
	paused := open(Options{manual: true, Lease: 20 * time.Millisecond})
	if err := errors.Join(paused.Put([]byte("k"), []byte("synced")), paused.Sync()); err != nil {
		t.Fatal(err)
	}
	time.Sleep(25 * time.Millisecond)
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

func TestAManifestWhoseReplyWasLostCannotBeWrittenAgainPastASeal(t *testing.T) {
	dev, _ := simkv.NewMemory(simkv.Config{})
	ctx, opts := context.Background(), &Options{Shared: true, manual: true, force: true, Lease: time.Hour}
	old, err := OpenDevice(dev, opts)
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
	if err := old.maintain(func() error { return old.writeManifest(false) }); !errors.Is(err, errInjected) {
		t.Fatal(err)
	}
	dev.SetHook(nil)
	next, err := OpenDevice(dev, opts)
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
