package tablefs

import (
	"errors"
	"os"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// A drive is a device to which Usage is a command like any other, and can fail.
type drive struct {
	*simkv.Device
	usages  atomic.Uint64
	failing atomic.Bool
}

func (d *drive) Usage() (device.Usage, error) {
	d.usages.Add(1)
	if d.failing.Load() {
		return device.Usage{}, errors.New("the drive does not answer")
	}
	return d.Device.Usage()
}

func (d *drive) commands() uint64 {
	c := d.Counters()
	return c.Reads + c.Writes + c.Deletes + c.Flushes + c.Lists + d.usages.Load()
}

const driveCapacity = 256 << 20

func onADrive(t *testing.T) (*FS, *drive) {
	sim, err := simkv.NewMemory(simkv.Config{Capacity: driveCapacity})
	must(t, err)
	dev := &drive{Device: sim}
	db, err := kvrangedb.OpenDevice(dev, nil)
	must(t, err)
	fsys, err := OpenDB(db, nil)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(fsys.Close(), db.Close())) })
	return fsys, dev
}

func TestBufferedWritesAndUsageSendNoCommand(t *testing.T) {
	fsys, dev := onADrive(t)
	f, err := fsys.OpenFile("file", os.O_CREATE|os.O_WRONLY, 0o644)
	must(t, err)
	defer f.Close()
	const calls = 100
	var sent uint64
	for range 20 { // the background may send commands of its own in some rounds
		must(t, fsys.Sync())
		before := dev.commands()
		for range calls {
			_, writeErr := f.Write([]byte("a line\n"))
			_, usageErr := fsys.core.Usage()
			must(t, errors.Join(writeErr, usageErr))
		}
		if sent = dev.commands() - before; sent == 0 {
			return
		}
	}
	t.Errorf("%d writes, and as many looks at the usage, sent %d commands", calls, sent)
}

func TestUsageOutlivesAFailureOfTheDrive(t *testing.T) {
	fsys, dev := onADrive(t)
	dev.failing.Store(true)
	defer dev.failing.Store(false)
	if usage, err := fsys.core.Usage(); err != nil || usage.Capacity != driveCapacity || usage.Available > driveCapacity {
		t.Errorf("got %+v, %v", usage, err)
	}
}
