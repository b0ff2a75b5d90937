package kvrangedb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

var (
	errInjected = errors.New("injected fault")
	errDown     = errors.New("the machine is down")
)

// rig is the drives of a simulated machine, and the faults that befall them.
type rig struct {
	drives []*simkv.Device
	dev    device.Device
	// If set, it is the device, and has faults of its own.
	directory *directoryDevice

	timeline timeline
	evidence evidence

	mu     sync.Mutex
	source *rand.PCG
	rand   *rand.Rand
	// The commands left before the machine goes down, or -1. Each fails, or flips a bit, with this chance.
	countdown int
	faultRate float64
	down      bool
}

// newRig has drives, or for the highest seeds a directory, whose file system ignores the call that omission names.
func newRig(seed uint64, config simkv.Config, drives int, omission string) (*rig, error) {
	if seed >= firstDirectorySeed {
		return newDirectoryRig(seed, config, drives, omission)
	}
	source := rand.NewPCG(seed, 2)
	r := &rig{source: source, rand: rand.New(source), countdown: -1}
	config.Volatile = true
	for range drives {
		drive, err := simkv.NewMemory(config)
		if err != nil {
			return nil, err
		}
		r.drives = append(r.drives, drive)
	}
	return r, r.connect()
}

func (r *rig) connect() (err error) {
	var members []device.Device
	for i, drive := range r.drives {
		drive.SetHook(func(c simkv.Command) simkv.Fault {
			fault := r.decide(c, r.timeline.await(c, i))
			r.evidence.noteFault(c, fault)
			return fault
		})
		members = append(members, drive)
	}
	if r.dev = members[0]; len(members) > 1 {
		r.dev, err = array.New(members, device.OpenOrCreate)
	}
	return err
}

// arm has the machine go down after so many commands, or with -1 never. Until then each fails with the given chance.
func (r *rig) arm(countdown int, faultRate float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.directory != nil {
		r.directory.arm(countdown, faultRate)
	}
	r.countdown, r.faultRate, r.down = countdown, faultRate, false
}

func (r *rig) isDown() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.down || r.directory != nil && r.directory.machine.Down()
}

// decide draws a command's fate, from the timeline's bits if it has any.
func (r *rig) decide(c simkv.Command, bits uint64) simkv.Fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	if bits != 0 {
		r.source.Seed(bits, 2)
	}
	// Going down between two reads is the same as just before the next write, so few reads count, and none is the last.
	if c.Op == simkv.OpRetrieve || c.Op == simkv.OpExist {
		if r.rand.IntN(16) == 0 && r.countdown > 1 {
			r.countdown--
		}
	} else if r.countdown > 0 {
		r.countdown--
	}
	switch {
	case r.down:
		return simkv.Fault{Err: errDown}
	case r.countdown == 0:
		r.down = true
		return simkv.Fault{Err: errDown, Applied: r.rand.IntN(2) == 0}
	case r.faultRate == 0 || r.rand.Float64() >= r.faultRate:
		return simkv.Fault{}
	case c.Op == simkv.OpRetrieve && r.rand.IntN(2) == 0:
		return simkv.Fault{FlipBit: true, Bit: r.rand.Uint64()}
	case (c.Op == simkv.OpStore || c.Op == simkv.OpCreate) && r.rand.IntN(4) == 0:
		return simkv.Fault{Err: device.ErrNoSpace}
	}
	return simkv.Fault{Err: errInjected, Applied: r.rand.IntN(2) == 0}
}

// cutPower keeps, on each drive, a subset of what was not flushed.
func (r *rig) cutPower() error {
	r.arm(-1, 0)
	if r.directory != nil {
		return nil
	}
	for i, drive := range r.drives {
		chance := []float64{0, 0.1, 0.5, 0.9, 0.98, 1}[r.rand.IntN(6)]
		r.drives[i] = drive.CutPower(func() bool { return r.rand.Float64() < chance })
	}
	return r.connect()
}

// census says what takes up the drives.
func (r *rig) census() string {
	records, bytes := map[record.Kind]int{}, map[record.Kind]int{}
	for _, drive := range r.drives {
		for _, key := range drive.Keys() {
			value, _ := drive.Retrieve(key, nil)
			records[record.Kind(key[0])]++
			bytes[record.Kind(key[0])] += len(value)
		}
	}
	return fmt.Sprint("records ", records, ", bytes ", bytes)
}
