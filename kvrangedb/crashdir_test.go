package kvrangedb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/segstore"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
)

// The crash simulator on the directory back end, over a file system that crashes and fails.

// Seeds from this one on run on a directory.
const firstDirectorySeed = 1_000_000_000_000_000

// omissions are calls that the file system can be told to ignore, as if they had been taken out of segstore.
var omissions = map[string]struct {
	op     faultfs.Op
	caller string
}{
	"the directory's sync in a flush": {faultfs.SyncDir, "segstore.(*Store).Flush"},
	"the rewrite after a failed sync": {faultfs.Write, "segstore.copySpan"},
}

// directoryDevice is a device on a simulated machine. Its first command after a crash opens it, so that its recovery meets
// the same faults as the store's.
type directoryDevice struct {
	// An empty drive of the same configuration, which has the limits, the claims and a share of the capacity.
	device.Device
	shares int64 // or 0 if the capacity has no bound

	machine  *faultfs.Machine
	rand     *rand.Rand
	store    *segstore.Store
	faulty   bool
	counters device.Counters
}

// newDirectoryRig has one directory that is as large as so many drives.
func newDirectoryRig(seed uint64, config simkv.Config, drives int, omission string) (*rig, error) {
	config.Misleading = false
	drive, err := simkv.NewMemory(config)
	if err != nil {
		return nil, err
	}
	d := &directoryDevice{Device: drive, machine: faultfs.NewMachine(seed), rand: rand.New(rand.NewPCG(seed, 2))}
	if config.Capacity > 0 {
		d.shares = int64(drives)
	}
	if call, ok := omissions[omission]; ok {
		d.machine.Ignore = func(op faultfs.Op, _ string) bool { return op == call.op && faultfs.CalledFrom(call.caller) }
	}
	return &rig{drives: []*simkv.Device{drive}, dev: d, directory: d}, nil
}

// arm takes a countdown of -1, with which each life ends, for a kill or a power cut.
func (d *directoryDevice) arm(countdown int, faultRate float64) {
	d.faulty = faultRate > 0
	if countdown >= 0 {
		d.machine.Arm(countdown, faultRate)
		return
	}
	d.machine.Restart()
	if d.store != nil {
		_ = d.store.Close() // its files are dead, so this only unmaps them
		d.store = nil
	}
}

func (d *directoryDevice) Limits() device.Limits {
	limits := d.Device.Limits()
	limits.AppendOnly = true
	return limits
}

func (d *directoryDevice) open() error {
	limits := d.Limits()
	usage, err := d.Device.Usage()
	if err != nil {
		return err
	}
	d.store, err = segstore.Simulation{FS: d.machine, Seed: d.rand.Uint64(), Window: 1 << 10}.Open(segstore.Options{
		RecordOverhead: limits.RecordOverhead, MinCharge: limits.MinCharge, Capacity: usage.Capacity * d.shares,
	})
	return err
}

func (d *directoryDevice) run(command func() error) (err error) {
	if d.machine.Down() {
		return errDown
	}
	if d.store == nil {
		err = d.open()
	}
	if err == nil {
		err = command()
	}
	return nameFault(err)
}

// nameFault gives a fault of the machine the name by which the simulator excuses it.
func nameFault(err error) error {
	switch {
	case errors.Is(err, faultfs.ErrDown):
		return fmt.Errorf("%w: %w", errDown, err)
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ENOSPC):
		return fmt.Errorf("%w: %w", errInjected, err)
	}
	return err
}

// change is run for a write, before which the weather may change and the directory's upkeep may have a turn.
func (d *directoryDevice) change(count *uint64, command func() error) error {
	*count++
	return d.run(func() error {
		d.machine.Weather()
		if d.rand.IntN(16) == 0 {
			if err := d.store.Tidy(d.rand.IntN(4) == 0); err != nil && !d.faulty {
				return err
			}
		}
		return command()
	})
}

type storeCommand func(s *segstore.Store, key, value []byte, onlyIfAbsent bool) error

func (d *directoryDevice) put(store storeCommand, key, value []byte, onlyIfAbsent bool) error {
	limits := d.Limits()
	if err := limits.Check(len(key), len(value)); err != nil {
		return err
	}
	return d.change(&d.counters.Writes, func() error { return store(d.store, key, value, onlyIfAbsent) })
}

func (d *directoryDevice) Store(key, value []byte) error {
	return d.put((*segstore.Store).Store, key, value, false)
}
func (d *directoryDevice) Create(key, value []byte) error {
	return d.put((*segstore.Store).Store, key, value, true)
}
func (d *directoryDevice) Counters() device.Counters { return d.counters }

func (d *directoryDevice) Apart() device.Records { return directoryCopies{d} }

type directoryCopies struct{ *directoryDevice }

func (d directoryCopies) Store(key, value []byte) error {
	return d.put((*segstore.Store).StoreApart, key, value, false)
}

func (d directoryCopies) Create(key, value []byte) error {
	return d.put((*segstore.Store).StoreApart, key, value, true)
}

func (d *directoryDevice) Position() device.Position {
	if d.store == nil {
		return ""
	}
	return d.store.Position()
}

func (d *directoryDevice) ListSince(position device.Position, visit func(key []byte) error) error {
	d.counters.Lists++
	return d.run(func() error { return d.store.ListSince(position, visit) })
}

func (d *directoryDevice) Delete(key []byte) error {
	return d.change(&d.counters.Deletes, func() error { return d.store.Delete(key) })
}

func (d *directoryDevice) Flush() error {
	return d.change(&d.counters.Flushes, func() error { return d.store.Flush() })
}

func (d *directoryDevice) WriteOut() error { return d.run(func() error { return d.store.WriteOut() }) }

func (d *directoryDevice) Reclaim(done <-chan struct{}) error {
	return d.run(func() error { return d.store.Reclaim(done) })
}

func (d *directoryDevice) Retrieve(key, buf []byte) ([]byte, error) {
	err := d.run(func() (err error) {
		buf, err = d.store.Retrieve(key, buf)
		return err
	})
	return buf, err
}

func (d *directoryDevice) View(keys [][]byte, visit device.Visit) {
	err := d.run(func() error {
		d.store.View(keys, func(i int, value []byte, err error) { visit(i, value, nameFault(err)) })
		return nil
	})
	for i := 0; err != nil && i < len(keys); i++ {
		visit(i, nil, err)
	}
}

func (d *directoryDevice) Exist(key []byte) (present bool, err error) {
	err = d.run(func() (err error) {
		present, err = d.store.Exist(key)
		return err
	})
	return present, err
}

func (d *directoryDevice) List(prefix device.Prefix, visit func(key []byte) error) error {
	d.counters.Lists++
	return d.run(func() error { return d.store.List(prefix[:], visit) })
}

func (d *directoryDevice) Usage() (usage device.Usage, err error) {
	err = d.run(func() (err error) {
		usage, err = d.store.Usage()
		return err
	})
	return usage, err
}

func TestCrashSimulationOnADirectory(t *testing.T) {
	seeds := uint64(16)
	if testing.Short() {
		seeds = 2
	}
	simulateMany(t, firstDirectorySeed, func(started uint64) bool { return started < seeds })
}

func TestSoakCrashSimulationOnADirectory(t *testing.T) {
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
	simulateMany(t, firstDirectorySeed+first%firstDirectorySeed, func(uint64) bool { return time.Now().Before(end) })
}

func TestCrashSimulationCatchesWhatADirectoryOmits(t *testing.T) {
	const seeds = 100
	for omission := range omissions {
		var err error
		seed := uint64(firstDirectorySeed)
		for ; err == nil && seed < firstDirectorySeed+seeds; seed++ {
			err = simulate(t, seed, omission, new(reach))
		}
		if err == nil {
			t.Errorf("without %s, %d seeds pass", omission, seeds)
		}
		t.Logf("without %s, seed %d fails: %v", omission, seed-1, err)
	}
}
