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
	damaged           = "(damaged)"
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

	spoiled map[string]bool // the segments that have a damaged sector
	// The keys stored since a position: all in this life, and those that were flushed.
	position        device.Position
	stored, journal map[string]bool
}

// runHistory returns the first violation, and the number of the last segment.
func runHistory(seed uint64, ignore func(faultfs.Op, string) bool) (segments uint32, err error) {
	h := &history{
		random: rand.New(rand.NewPCG(seed, 0)), machine: faultfs.NewMachine(seed), keys: 20 << (seed % 5),
		model: contents{}, allowed: map[string][]string{},
		spoiled: map[string]bool{}, stored: map[string]bool{}, journal: map[string]bool{},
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
	if h.random.IntN(4) == 0 {
		if err := h.spoil(); err != nil {
			return err
		}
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

// spoil damages a sector between a flush and an opening. No two sectors that stand in for each other are damaged at once.
func (h *history) spoil() error {
	if err := errors.Join(h.flushed(h.store.Flush()), h.store.dir.syncReceipt()); err != nil {
		return err
	}
	h.machine.Kill()
	files := h.machine.Files()
	maps.DeleteFunc(h.spoiled, func(name string, _ bool) bool { return files[name] == nil })
	maps.DeleteFunc(files, func(name string, b []byte) bool {
		_, isSegment := parseSegmentName(name)
		return len(b) == 0 || h.spoiled[name] || !isSegment && len(h.spoiled) > 0
	})
	if len(files) > 0 {
		name, size := slices.Sorted(maps.Keys(files))[h.random.IntN(len(files))], h.store.tune.sector
		at := h.random.IntN(len(files[name])) &^ (size - 1)
		h.machine.Spoil(name, at, size, h.random.IntN(2) == 0)
		if _, isSegment := parseSegmentName(name); isSegment {
			h.spoiled[name] = true
		}
		for key := range h.model {
			if extentOf(h.store, key).overlaps(extent{name, span{at, at + size}}) {
				h.allowed[key] = []string{damaged}
			}
		}
	}
	_ = h.store.Close() // its files are dead
	return h.recover(Options{})
}

// checkJournal looks for each key that was stored since the position, if that is valid.
func (h *history) checkJournal(found contents) error {
	if len(h.journal) == 0 {
		return nil
	}
	missing := maps.Clone(h.journal)
	maps.DeleteFunc(missing, func(key string, _ bool) bool { return found.state(key) == absent || found[key] == damaged })
	err := h.store.ListSince(h.position, func(key []byte) error {
		delete(missing, string(key))
		return nil
	})
	if len(missing) > 0 {
		return errors.Join(fmt.Errorf("the journal leaves out %q", slices.Sorted(maps.Keys(missing))), err)
	}
	return found.excuseDamage(err)
}

func (c contents) excuseDamage(err error) error {
	if errors.Is(err, device.ErrCorrupt) && slices.Contains(slices.Collect(maps.Values(c)), damaged) {
		return nil
	}
	return err
}

// read returns what every key holds, and checks that a listing agrees.
func (h *history) read() (contents, error) {
	found := contents{}
	for i := range h.keys {
		switch value, err := h.store.Retrieve(keyOf(i), nil); {
		case err == nil:
			found[string(keyOf(i))] = string(value)
		case errors.Is(err, device.ErrCorrupt):
			found[string(keyOf(i))] = damaged
		case !errors.Is(err, device.ErrNotFound):
			return nil, err
		}
	}
	unlisted := maps.Clone(found)
	err := h.store.List(nil, func(key []byte) error {
		if unlisted.state(string(key)) == absent {
			return fmt.Errorf("%s is absent, or listed twice", key)
		}
		delete(unlisted, string(key))
		return nil
	})
	for key, value := range unlisted {
		if value != damaged {
			return nil, fmt.Errorf("%s is not listed", key)
		}
	}
	return found, found.excuseDamage(err)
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
	found, err := h.read()
	if err != nil {
		return err
	}
	for _, key := range slices.Concat(slices.Collect(maps.Keys(found)), slices.Collect(maps.Keys(h.model))) {
		if got := found.state(key); got != h.model.state(key) && !slices.Contains(h.allowed[key], got) {
			return fmt.Errorf("%s is %.20q, want %.20q or %.20q", key, got, h.model.state(key), h.allowed[key])
		}
	}
	if err := h.checkJournal(found); err != nil {
		return err
	}
	if opts != readOnly {
		if clear(h.stored); len(h.journal) == 0 || h.random.IntN(4) == 0 {
			h.position = h.store.Position()
			clear(h.journal)
		}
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
		store := h.store.Store
		if op%16 == 0 {
			store = h.store.StoreApart
		}
		err := store(key, value, create)
		if create && before != absent {
			return wantErrorOf("a second create", err, device.ErrExists)
		}
		if err == nil {
			h.allowed[string(key)], h.model[string(key)] = append(h.allowed[string(key)], before), string(value)
			h.stored[string(key)] = true
		}
		return err
	case op < 800:
		return h.remove(key)
	case op < 830:
		return h.flushed(h.store.Flush())
	case op < 870:
		return h.store.Tidy(op%2 == 0)
	case op < 875:
		return h.store.Reclaim(nil)
	case op < 877:
		return h.flushed(h.store.Close())
	case op < 897:
		return h.store.WriteOut()
	case op < 917: // a flush so small that zeros are written ahead
		return errors.Join(h.flushed(h.store.Flush()), h.remove(key), h.flushed(h.store.Flush()))
	}
	got, err := h.store.Retrieve(key, nil)
	if before == absent {
		return wantErrorOf("a read of an absent key", err, device.ErrNotFound)
	}
	if before == damaged && !errors.Is(err, syscall.EIO) {
		return wantErrorOf("a read of a damaged key", err, device.ErrCorrupt)
	}
	if err == nil && string(got) != before {
		return fmt.Errorf("%s reads %.20q, want %.20q", key, got, before)
	}
	return err
}

func (h *history) remove(key []byte) error {
	err := h.store.Delete(key)
	if err == nil {
		h.allowed[string(key)] = append(h.allowed[string(key)], h.model.state(string(key)))
		delete(h.model, string(key))
	}
	return err
}

func (h *history) flushed(err error) error {
	if err == nil {
		clear(h.allowed)
		maps.Copy(h.journal, h.stored)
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
