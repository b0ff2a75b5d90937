package kvrangedb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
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
	// If set, the flushes that a function of this name asks for are dropped.
	sabotage string
	// If set, it is the device, and has faults of its own.
	directory *directoryDevice

	mu   sync.Mutex
	rand *rand.Rand
	// The commands left before the machine goes down, or -1. Each fails, or flips a bit, with this chance.
	countdown int
	faultRate float64
	down      bool
}

func newRig(seed uint64, config simkv.Config, drives int, sabotage string) (*rig, error) {
	if seed >= firstDirectorySeed {
		return newDirectoryRig(seed, config, drives, sabotage)
	}
	r := &rig{rand: rand.New(rand.NewPCG(seed, 2)), countdown: -1, sabotage: sabotage}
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
	for _, drive := range r.drives {
		drive.SetHook(r.hook)
		members = append(members, drive)
	}
	if r.dev = members[0]; len(members) > 1 {
		r.dev, err = array.New(members, device.OpenOrCreate)
	}
	if r.sabotage != "" {
		r.dev = forgetful{r.dev, r.sabotage}
	}
	return err
}

func (r *rig) arm(countdown int, faultRate float64) {
	if r.directory != nil {
		r.directory.arm(countdown, faultRate)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.countdown, r.faultRate, r.down = countdown, faultRate, false
}

// state reports whether the machine is down, and whether commands may have failed.
func (r *rig) state() (down, faulty bool) {
	if r.directory != nil {
		return r.directory.state()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.down, r.down || r.faultRate > 0
}

func (r *rig) hook(c simkv.Command) simkv.Fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	// Going down between two reads is the same as just before the next write, so most reads do not count.
	if r.countdown > 0 && (c.Op != simkv.OpRetrieve && c.Op != simkv.OpExist || r.rand.IntN(16) == 0) {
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

type forgetful struct {
	device.Device
	caller string
}

func (f forgetful) Flush() error {
	if pc, _, _, ok := runtime.Caller(1); ok && strings.HasSuffix(runtime.FuncForPC(pc).Name(), f.caller) {
		return nil
	}
	return f.Device.Flush()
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
