package simkv

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/segstore"
)

// Config describes the drive to simulate. The zero value is a device with no delays and no faults, which takes keys
// of 4 to 16 bytes and values of up to 2 MiB. None of it is stored: it lasts until the device is closed.
type Config struct {
	// Profile names a drive whose limits and timing to take on: "pm983", "pm983-block" or "nvme".
	Profile string
	// Capacity bounds [device.Usage.Used]. With 0, only the host's memory or disk does.
	Capacity int64
	// Volatile makes a device in memory track its unflushed writes, for [Device.CutPower].
	Volatile bool
	// Misleading copies bad habits of real drives: listings repeat keys and name deleted ones, usage is stale, and
	// iterator handles stay open over a power cut.
	Misleading bool
	// Slowdown multiplies every time in the profile's timing model. 0 means 1.
	Slowdown float64
	// Untimed takes a profile's limits without its timing.
	Untimed bool
	// Salvage opens a directory that has lost flushed records whose keys nothing records, which is otherwise
	// refused with [device.ErrCorrupt]. Each such key goes back to an earlier value, or to being absent.
	// It also takes a read that the disk fails for damage, and not for a fault that may pass.
	Salvage bool
	// Limits replaces the profile's limits. Where MinKey, MaxKey, MaxValue, OptimalValue or QueueDepth is 0, the
	// profile's stays. Keys can have up to 255 bytes, and values up to 4 MiB.
	Limits *device.Limits
}

// resolve returns the profile with the Config's changes.
func (c *Config) resolve() (profile, error) {
	p, known := profiles[c.Profile]
	switch {
	case !known:
		names := slices.Sorted(maps.Keys(profiles))[1:]
		return p, fmt.Errorf("simkv: unknown profile %q (there are %s)", c.Profile, strings.Join(names, ", "))
	case c.Capacity < 0:
		return p, fmt.Errorf("simkv: the capacity %d is negative", c.Capacity)
	case math.IsNaN(c.Slowdown) || c.Slowdown < 0 || c.Slowdown > 1e6:
		return p, fmt.Errorf("simkv: the slowdown %g is not between 0 and a million", c.Slowdown)
	case c.Slowdown != 0 && (p.timing == nil || c.Untimed):
		return p, errors.New("simkv: a slowdown needs a profile with timing, such as pm983")
	}
	if c.Untimed {
		p.timing = nil
	}
	if c.Limits != nil {
		p.limits = override(p.limits, *c.Limits)
	}
	if c.Misleading {
		p.limits.UsageUnreliable, p.handles = true, samsungHandles
	}
	l := p.limits
	if l.MinKey < 1 || l.MinKey > l.MaxKey || l.MaxKey > segstore.MaxKey || l.MaxValue > segstore.MaxValue ||
		l.OptimalValue < 1 || l.OptimalValue > l.MaxValue || l.RecordOverhead < 0 || l.MinCharge < 0 || l.QueueDepth < 1 {
		return p, fmt.Errorf("simkv: the limits %+v contradict each other, or pass %d bytes a key or %d a value",
			l, segstore.MaxKey, segstore.MaxValue)
	}
	return p, nil
}

func override(base, l device.Limits) device.Limits {
	inherit := func(field *int, value int) {
		if *field == 0 {
			*field = value
		}
	}
	inherit(&l.MinKey, base.MinKey)
	inherit(&l.MaxKey, base.MaxKey)
	inherit(&l.MaxValue, base.MaxValue)
	inherit(&l.OptimalValue, min(base.OptimalValue, l.MaxValue))
	inherit(&l.QueueDepth, base.QueueDepth)
	return l
}
