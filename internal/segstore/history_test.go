package segstore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

const (
	absent            = "(absent)"
	crashesPerHistory = 30
)

// history runs random commands against a model, on a machine that fails and crashes at any call: also in reclaiming,
// checkpoints and recovery.
type history struct {
	random  *rand.Rand
	machine *faultfs.Machine
	sim     Simulation
	store   *Store
	keys    int
	faulty  bool
	model   contents
	allowed map[string][]string // what else a crash may leave of each key that changed since the last flush
	steps   int
}

// runHistory returns the first violation, and the number of the last segment.
func runHistory(seed uint64, ignore func(faultfs.Op, string) bool) (segments uint32, err error) {
	h := &history{
		random: rand.New(rand.NewPCG(seed, 0)), machine: faultfs.NewMachine(seed), keys: 20 << (seed % 5),
		model: contents{}, allowed: map[string][]string{},
	}
	h.machine.Ignore, h.sim = ignore, Simulation{FS: h.machine, Seed: seed, Window: 1 << 10}
	for crash := range crashesPerHistory {
		err := h.life()
		h.machine.Restart()
		if h.store != nil {
			segments = h.store.active().number
			_ = h.store.Close() // its files are dead
		}
		if err != nil {
			return 0, fmt.Errorf("seed %d, before crash %d: %w", seed, crash, err)
		}
	}
	return segments, nil
}

func (h *history) arm(calls int, faultRates ...float64) {
	rate := faultRates[h.random.IntN(len(faultRates))]
	h.machine.Arm(h.random.IntN(calls), rate)
	h.faulty = rate > 0
}

func (h *history) life() (err error) {
	if h.random.IntN(4) == 0 {
		h.arm(16, 0, 0.05)
		if h.faulty && h.random.IntN(2) == 0 {
			h.machine.FailReads(0.3)
		}
		h.store, err = h.sim.Open(Options{})
		return h.excuse(err)
	}
	if h.random.IntN(4) == 0 {
		if err := h.recover(readOnly); err == nil {
			_ = h.store.Close()
		} else if !errors.Is(err, device.ErrNoStore) {
			return fmt.Errorf("read-only: %w", err)
		}
	}
	if err := h.recover(Options{}); err != nil {
		return err
	}
	h.arm(20<<h.random.IntN(4), 0, 0, 0.003, 0.02)
	for n := 0; n < 1000 && !h.machine.Down() && !h.store.closed.Load(); n++ {
		h.machine.Weather()
		if err := h.excuse(h.step()); err != nil {
			return err
		}
	}
	return nil
}

// excuse passes over the errors that the faults explain.
func (h *history) excuse(err error) error {
	injected := errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, device.ErrNoSpace)
	if errors.Is(err, faultfs.ErrDown) || h.faulty && injected {
		return nil
	}
	return err
}

// recover opens the store with no faults, and checks what it holds. All that a writer finds must stay.
func (h *history) recover(opts Options) (err error) {
	if opts == readOnly {
		h.machine.Arm(1, 0) // any change fails
		defer h.machine.Arm(-1, 0)
	}
	if h.store, err = h.sim.Open(opts); err != nil {
		return err
	}
	found := contents{}
	err = h.store.List(nil, func(key []byte) error {
		value, err := h.store.Retrieve(key, nil)
		found[string(key)] = string(value)
		return err
	})
	if err != nil {
		return err
	}
	for _, key := range slices.Concat(slices.Collect(maps.Keys(found)), slices.Collect(maps.Keys(h.model))) {
		if got := found.state(key); got != h.model.state(key) && !slices.Contains(h.allowed[key], got) {
			return fmt.Errorf("%s is %.20q, want %.20q or %.20q", key, got, h.model.state(key), h.allowed[key])
		}
	}
	if opts != readOnly {
		h.model = found
		clear(h.allowed)
	}
	if h.machine.Down() {
		return errors.New("it changed the directory")
	}
	return found.checkAccounts(h.store)
}

func (c contents) state(key string) string {
	if value, ok := c[key]; ok {
		return value
	}
	return absent
}

func (h *history) step() error {
	h.steps++
	key := keyOf(h.random.IntN(1 + h.random.IntN(h.keys)))
	before := h.model.state(string(key))
	switch op := h.random.IntN(1000); {
	case op < 550:
		value, create := valueOf(h.steps, h.random.IntN(2<<h.random.IntN(11))), op < 100
		err := h.store.Store(key, value, create)
		if create && before != absent {
			return wantErrorOf("a second create", err, device.ErrExists)
		}
		if err == nil {
			h.allowed[string(key)], h.model[string(key)] = append(h.allowed[string(key)], before), string(value)
		}
		return err
	case op < 800:
		err := h.store.Delete(key)
		if err == nil {
			h.allowed[string(key)] = append(h.allowed[string(key)], before)
			delete(h.model, string(key))
		}
		return err
	case op < 830:
		return h.flushed(h.store.Flush())
	case op < 870:
		return h.store.Tidy(op%2 == 0)
	case op < 875:
		return h.store.Reclaim(nil)
	case op < 877:
		return h.flushed(h.store.Close())
	}
	got, err := h.store.Retrieve(key, nil)
	if before == absent {
		return wantErrorOf("a read of an absent key", err, device.ErrNotFound)
	}
	if err == nil && string(got) != before {
		return fmt.Errorf("%s reads %.20q, want %.20q", key, got, before)
	}
	return err
}

func (h *history) flushed(err error) error {
	if err == nil {
		clear(h.allowed)
	}
	return err
}

func wantErrorOf(what string, got, want error) error {
	if errors.Is(got, want) {
		return nil
	}
	return fmt.Errorf("%s gave %w, want %w", what, got, want)
}

func TestHistoriesWithCrashes(t *testing.T) {
	seeds := uint64(40)
	if testing.Short() {
		seeds = 4
	}
	for seed := range seeds {
		segments, err := runHistory(seed, nil)
		if must(t, err); segments < 10 {
			t.Errorf("seed %d wrote only %d segments", seed, segments)
		}
	}
}

func TestSoakHistories(t *testing.T) {
	duration, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("KVR_SOAK is not set to a duration")
	}
	crashes := 0
	for start := time.Now(); time.Since(start) < duration; crashes += crashesPerHistory {
		_, err := runHistory(rand.Uint64(), nil)
		must(t, err)
	}
	t.Logf("%d crashes with no violation", crashes)
}

func TestHistoriesCatchAMissingCall(t *testing.T) {
	for what, call := range map[string]struct {
		op     faultfs.Op
		caller string
	}{
		"sync of a segment":                      {faultfs.SyncFile, "(*Store).Flush"},
		"sync of a new segment's name":           {faultfs.SyncDir, "(*Store).Flush"},
		"sync of a manifest":                     {faultfs.SyncFile, "(*Store).writeManifest"},
		"sync of a manifest's name":              {faultfs.SyncDir, "(*Store).writeManifest"},
		"sync of the directory's own name":       {faultfs.SyncPath, "(*recovery).takeDirectory"},
		"sync of the names that recovery finds":  {faultfs.SyncDir, "(*recovery).resume"},
		"sync of the records that it finds":      {faultfs.SyncFile, "(*recovery).mend"},
		"rewrite of records after a failed sync": {faultfs.Write, "segstore.copySpan"},
		"sync of the receipt before a milestone": {faultfs.SyncFile, "(*Store).advanceMilestone"},
	} {
		ignore := func(op faultfs.Op, _ string) bool { return op == call.op && faultfs.CalledFrom(call.caller) }
		var err error
		for seed := uint64(0); err == nil && seed < 200; seed++ {
			_, err = runHistory(seed, ignore)
		}
		if err == nil {
			t.Errorf("without the %s, all seeds pass", what)
		}
		t.Logf("without the %s: %v", what, err)
	}
}
