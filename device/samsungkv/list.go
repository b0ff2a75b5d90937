//go:build linux && cgo

package samsungkv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// iteratorHandles is how many iterators a drive has. They are numbered from 1.
const iteratorHandles = 16

// filter selects the keys whose first bytes equal pattern in the bits of mask. The zero filter selects all keys.
// The emulator misses keys under a mask that is neither empty nor full.
type filter struct{ mask, pattern device.Prefix }

func filterOf(prefix device.Prefix) filter {
	return filter{device.Prefix{0xFF, 0xFF, 0xFF, 0xFF}, prefix}
}

var _ device.ManyLister = (*ssd)(nil)

func (d *ssd) List(prefix device.Prefix, visit func(key []byte) error) error {
	return d.ListMany([]device.Prefix{prefix}, visit)
}

// ListMany reads all keys before it visits one. A drive allows one iterator for each filter, and cannot say whose
// it is; with one listing at a time, and none of the caller's code inside it, any other handle is a leftover.
func (d *ssd) ListMany(prefixes []device.Prefix, visit func(key []byte) error) error {
	d.meter.Lists.Add(1)
	var f filter
	if len(prefixes) == 1 {
		f = filterOf(prefixes[0])
	}
	return drive.Collect(func(add func([]byte) error) error { return d.gather(f, drive.OnlyUnder(prefixes, add)) }, visit)
}

func (d *ssd) gather(f filter, add func(key []byte) error) error {
	if err := d.gate.Enter(); err != nil {
		return err
	}
	defer d.gate.Leave()
	d.listing.Lock()
	defer d.listing.Unlock()
	unlock, err := d.awaitListing()
	if err != nil {
		return err
	}
	defer unlock()

	iterator, err := d.takeIterator(f)
	if err != nil {
		return fmt.Errorf("start a listing: %w", err)
	}
	defer d.api.closeIterator(iterator)
	buf := new(batchBuffer)
	for d.gate.Err() == nil {
		records, count, end, err := d.api.next(iterator, buf)
		if err != nil {
			return fmt.Errorf("continue a listing (has other software closed its iterator?): %w", err)
		}
		if err := decodeBatch(records, count, add); err != nil || end {
			return err
		}
	}
	return device.ErrClosed
}

// takeIterator opens an iterator, and closes as few as it must of those that crashed processes left on the drive.
func (d *ssd) takeIterator(f filter) (uint8, error) {
	for victim := uint8(1); ; victim++ {
		iterator, err := d.api.openIterator(f)
		switch {
		case victim > iteratorHandles:
			return iterator, err
		case errors.Is(err, errIteratorOpen):
			d.api.closeIterator(iterator)
		case errors.Is(err, errIteratorMax):
			d.api.closeIterator(victim)
		default:
			return iterator, err
		}
	}
}

// decodeBatch adds the keys of count records, each a little-endian uint32 length and a key.
func decodeBatch(records []byte, count uint32, add func(key []byte) error) error {
	const header = 4
	for range count {
		if len(records) < header {
			return fmt.Errorf("%w: the drive's listing is cut short", device.ErrCorrupt)
		}
		length := binary.LittleEndian.Uint32(records)
		if records = records[header:]; length > uint32(min(len(records), math.MaxUint8)) {
			return fmt.Errorf("%w: the drive lists a key of %d bytes", device.ErrCorrupt, length)
		}
		if err := add(records[:length]); err != nil {
			return err
		}
		records = records[length:]
	}
	return nil
}
