package kvrangedb

import (
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

// usageCounter counts the calls for a device's usage, which are commands on a drive or on Redis, and can fail them.
type usageCounter struct {
	device.Device
	calls int
	err   error
}

func (d *usageCounter) Usage() (device.Usage, error) {
	if d.calls++; d.err != nil {
		return device.Usage{}, d.err
	}
	return d.Device.Usage()
}

func startCountingUsage(t *testing.T, config simkv.Config) (*fixture, *usageCounter) {
	f, dev := blankManual(t, config, Options{}), new(usageCounter)
	f.through = func(drive device.Device) device.Device {
		dev.Device = drive
		return dev
	}
	f.start()
	return f, dev
}

func TestStatsAndSpaceSendNoCommand(t *testing.T) {
	f, dev := startCountingUsage(t, simkv.Config{Capacity: 64 << 20})
	f.set("first", 10, Auto)
	before := f.Space()
	f.setAll(100, 3000, Auto)
	calls := dev.calls
	var after Space
	cost := f.cost(func() {
		after = f.Space()
		f.Stats()
	})
	if cost != (device.Counters{}) || dev.calls != calls {
		t.Errorf("they took %+v, and %d calls of Usage", cost, dev.calls-calls)
	}
	if after.Used < before.Used+100*3000 || after.Available > before.Available-100*3000 {
		t.Errorf("%+v became %+v, which misses what was written", before, after)
	}
}

func TestSpaceKeepsTheLastGoodFigure(t *testing.T) {
	f, dev := startCountingUsage(t, simkv.Config{Capacity: 64 << 20})
	f.setAll(100, 3000, Auto)
	f.compact()
	good := f.Space()
	dev.err = errInjected
	f.gauge.Refresh()
	if got := f.Space(); got != good || good.Capacity != 64<<20 {
		t.Errorf("%+v became %+v", good, got)
	}
	dev.err = nil
}

func TestSpaceFollowsOtherUsersOfTheDevice(t *testing.T) {
	t.Parallel()
	f := startFixture(t, simkv.Config{Capacity: 64 << 20}, Options{})
	f.drive.SetCapacity(32 << 20)
	f.await("the new capacity shows", func() bool { return f.Space().Capacity == 32<<20 })
}

func TestStoreOpenedOnAFullDeviceGrowsWhenRoomReturns(t *testing.T) {
	const keys = 20_000
	f := startManual(t, simkv.Config{Capacity: 256 << 10}, Options{})
	f.set("while full", 10, Auto)
	small := f.sizes.Load().Memtable
	f.drive.SetCapacity(1 << 40)
	f.setAll(keys, 20, Auto)
	f.compact()
	// The memtables that fill before the device is next asked are still small.
	if s := f.Stats(); f.sizes.Load().Memtable < defaultMemtable || s.Index.Partitions > 8 || s.Maintenance.Flushes > 8 {
		t.Errorf("the memtable grew from %d to %d bytes; %d keys took %d flushes and %d partitions",
			small, f.sizes.Load().Memtable, keys, s.Maintenance.Flushes, s.Index.Partitions)
	}
	f.verify()
}
