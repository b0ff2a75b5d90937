//go:build linux && cgo

package samsungkv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// iteratorHandles is how many iterators a drive has. They are numbered from 1.
const iteratorHandles = 16

// List reads all keys before it visits one. A drive allows one iterator for each prefix, and cannot say whose it
// is; with one listing at a time, and none of the caller's code inside it, any other handle is a leftover.
func (d *ssd) List(prefix device.Prefix, visit func(key []byte) error) error {
	d.meter.Lists.Add(1)
	return drive.Collect(func(add func([]byte) error) error { return d.gather(prefix, add) }, visit)
}

func (d *ssd) gather(prefix device.Prefix, add func(key []byte) error) (err error) {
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

	iterator, err := d.takeIterator(prefix)
	if err != nil {
		return fmt.Errorf("start a listing: %w", err)
	}
	defer func() { err = errors.Join(err, d.api.closeIterator(iterator)) }()
	buf := new(batchBuffer)
	for d.gate.Err() == nil {
		records, count, end, err := d.api.next(iterator, buf)
		if err != nil {
			return fmt.Errorf("continue a listing: %w", err)
		}
		if err := decodeBatch(records, count, prefix, add); err != nil || end {
			return err
		}
	}
	return device.ErrClosed
}

// takeIterator opens an iterator, and closes as few as it must of those that crashed processes left on the drive.
func (d *ssd) takeIterator(prefix device.Prefix) (uint8, error) {
	for victim := uint8(1); ; victim++ {
		iterator, err := d.api.openIterator(prefix)
		switch {
		case victim > iteratorHandles:
			return iterator, err
		case errors.Is(err, errIteratorOpen):
			err = d.api.closeIterator(iterator)
		case errors.Is(err, errIteratorMax):
			err = d.api.closeIterator(victim)
		default:
			return iterator, err
		}
		if err != nil {
			return 0, err
		}
	}
}

// decodeBatch adds the keys of count records, each a little-endian uint32 length and a key, that have the prefix.
func decodeBatch(records []byte, count uint32, prefix device.Prefix, add func(key []byte) error) error {
	const header = 4
	for range count {
		if len(records) < header {
			return fmt.Errorf("%w: the drive's listing is cut short", device.ErrCorrupt)
		}
		length := binary.LittleEndian.Uint32(records)
		if records = records[header:]; length > uint32(min(len(records), math.MaxUint8)) {
			return fmt.Errorf("%w: the drive lists a key of %d bytes", device.ErrCorrupt, length)
		}
		if bytes.HasPrefix(records[:length], prefix[:]) {
			if err := add(records[:length]); err != nil {
				return err
			}
		}
		records = records[length:]
	}
	return nil
}
