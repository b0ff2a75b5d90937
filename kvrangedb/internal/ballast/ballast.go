// Package ballast holds room in reserve on a device whose usage figures cannot be trusted, by filling it with
// records that can be deleted when a write finds the device full.
package ballast

import (
	"errors"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// A ballast is at least minRecords records, of up to maxRecordSize bytes.
const minRecords, maxRecordSize = 4, 256 << 10

// Device is a device whose writes, when they find it full, drop the ballast and try again.
type Device struct {
	device.Device
	first      record.ID
	size       int64
	recordSize int64
	records    uint64
	onDrop     func()

	mu   cpu.LongMutex
	held atomic.Bool
}

// New returns dev with size bytes of ballast, which Restore puts in place. Whenever that is dropped, onDrop is called.
func New(dev device.Device, store uint32, size int64, onDrop func()) *Device {
	recordSize := max(1, min(int64(dev.Limits().MaxValue), maxRecordSize, size/minRecords))
	return &Device{
		Device: dev, first: record.ID{Kind: record.Ballast, Store: store},
		size: size, recordSize: recordSize, records: uint64(size / recordSize), onDrop: onDrop,
	}
}

// Size returns the bytes of ballast that it began with.
func (d *Device) Size() int64 { return d.size }

// Grow makes the ballast at least extra bytes larger than Size. If that adds to it, it is not held until the next
// Restore, and the result is true.
func (d *Device) Grow(extra int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	records := uint64(d.size/d.recordSize + (extra+d.recordSize-1)/d.recordSize)
	if records <= d.records {
		return false
	}
	d.records = records
	d.held.Store(false)
	return true
}

// Held reports whether the ballast is in place.
func (d *Device) Held() bool { return d.held.Load() }

// Restore puts the ballast in place, and checks that extra bytes fit beside it. If the ballast does not fit, it is
// dropped again.
func (d *Device) Restore(extra int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.held.Load() {
		if err := d.fill(0, d.records); err != nil {
			return errors.Join(err, d.clear(0))
		}
		d.held.Store(true)
	}
	return errors.Join(d.fill(d.records, d.records+uint64(extra/d.recordSize)), d.clear(d.records))
}

func (d *Device) fill(from, to uint64) error {
	var filler []byte
	for n := from; n < to; n++ {
		key := d.first.Plus(n).Key()
		present, err := d.Exist(key)
		if err == nil && !present {
			if filler == nil {
				filler = make([]byte, d.recordSize)
			}
			err = d.Device.Store(key, filler)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// clear deletes the ballast from record n on, and what a probe left behind it.
func (d *Device) clear(n uint64) error {
	for ; ; n++ {
		key := d.first.Plus(n).Key()
		if n >= d.records {
			if present, err := d.Exist(key); err != nil || !present {
				return err
			}
		}
		if err := d.Delete(key); err != nil {
			return err
		}
	}
}

func (d *Device) write(command func(key, value []byte) error, key, value []byte) error {
	err := command(key, value)
	if !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	d.mu.Lock()
	d.held.Store(false)
	clearErr := d.clear(0)
	d.mu.Unlock()
	d.onDrop()
	if clearErr != nil {
		return errors.Join(err, clearErr)
	}
	return command(key, value)
}

// Store implements device.Device.
func (d *Device) Store(key, value []byte) error { return d.write(d.Device.Store, key, value) }

// Create implements device.Device.
func (d *Device) Create(key, value []byte) error { return d.write(d.Device.Create, key, value) }

// View implements device.Viewer.
func (d *Device) View(keys [][]byte, visit device.Visit) { device.View(d.Device, keys, visit) }

// ViewPlanned implements device.Pager.
func (d *Device) ViewPlanned(keys [][]byte, plan device.Plan, visit device.Visit) (waited bool) {
	return device.ViewPlanned(d.Device, keys, plan, visit)
}

// Is implements device.Pager.
func (d *Device) Is(dev device.Device) bool { return dev == d }

// Prefetch implements device.Pager.
func (d *Device) Prefetch(keys [][]byte, plan device.Plan) { device.Prefetch(d.Device, keys, plan) }

// ListMany implements device.ManyLister.
func (d *Device) ListMany(prefixes []device.Prefix, visit func(key []byte) error) error {
	return device.ListMany(d.Device, prefixes, visit)
}

// Reclaim implements device.Reclaimer.
func (d *Device) Reclaim(done <-chan struct{}) error {
	if reclaimer, ok := d.Device.(device.Reclaimer); ok {
		return reclaimer.Reclaim(done)
	}
	return nil
}

// Apart implements device.Separator.
func (d *Device) Apart() device.Records { return apart{device.Apart(d.Device), d} }

type apart struct {
	device.Records
	ballast *Device
}

func (a apart) Store(key, value []byte) error  { return a.ballast.write(a.Records.Store, key, value) }
func (a apart) Create(key, value []byte) error { return a.ballast.write(a.Records.Create, key, value) }
