package systems

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Bare is the device with nothing on top: a record for each key, and no order, batch or snapshot.
type Bare struct{ device.Device }

func openBare(site *Site, _ Config) (Engine, error) {
	dev, err := site.device(kvDrive, nil)
	return Bare{dev}, err
}

// Put implements Engine.
func (b Bare) Put(key, value []byte) error { return b.Store(key, value) }

// Get implements Engine.
func (b Bare) Get(key, scratch []byte, visit func([]byte)) error {
	value, err := b.Retrieve(key, scratch[:0])
	if err == nil {
		visit(value)
	}
	return err
}

// NewIter fails: the device has no order.
func (Bare) NewIter(kv.IterOptions) (kv.Iterator, error) { return nil, errors.ErrUnsupported }

// Write fails: the device has no batches.
func (Bare) Write([]Change) error { return errors.ErrUnsupported }

// Sync implements Engine.
func (b Bare) Sync() error { return b.Flush() }

// Compact implements Engine.
func (b Bare) Compact() error {
	if r, ok := b.Device.(device.Reclaimer); ok {
		return r.Reclaim(nil)
	}
	return nil
}

// Busy implements Engine.
func (Bare) Busy() bool { return false }

// Close leaves the device to its site.
func (b Bare) Close() error { return b.Flush() }

// listPrefix starts every key of listSort, since a device lists only keys that share four bytes.
var listPrefix = device.Prefix{'l', 'i', 's', 't'}

// listSort scans by listing the whole device and keeping the least keys, as in section 2.1 of the paper.
type listSort struct{ Bare }

func openListSort(site *Site, _ Config) (Engine, error) {
	dev, err := site.device(kvDrive, &device.Limits{MaxKey: 255})
	return listSort{Bare{dev}}, err
}

func listed(key []byte) []byte { return slices.Concat(listPrefix[:], key) }

func (l listSort) Put(key, value []byte) error { return l.Store(listed(key), value) }
func (l listSort) Delete(key []byte) error     { return l.Bare.Delete(listed(key)) }

func (l listSort) Get(key, scratch []byte, visit func([]byte)) error {
	return l.Bare.Get(listed(key), scratch, visit)
}

func (l listSort) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	return &listIterator{dev: l.Device, opts: opts}, nil
}

type listIterator struct {
	dev  device.Device
	opts kv.IterOptions
	// keys is the current key and those after it, as far as the last listing kept them.
	keys  [][]byte
	value []byte
	err   error
}

func (it *listIterator) Seek(from []byte) bool {
	keep := max(it.opts.ScanLength, 1)
	it.keys = nil
	it.err = it.dev.List(listPrefix, func(key []byte) error {
		key = key[len(listPrefix):]
		if bytes.Compare(key, from) < 0 || bytes.Compare(key, it.opts.LowerBound) < 0 ||
			it.opts.UpperBound != nil && bytes.Compare(key, it.opts.UpperBound) >= 0 ||
			len(it.keys) == keep && bytes.Compare(key, it.keys[keep-1]) >= 0 {
			return nil
		}
		if i, seen := slices.BinarySearchFunc(it.keys, key, bytes.Compare); !seen {
			it.keys = slices.Insert(it.keys[:min(len(it.keys), keep-1)], i, bytes.Clone(key))
		}
		return nil
	})
	return it.err == nil && len(it.keys) > 0
}

func (it *listIterator) Next() bool {
	if len(it.keys) == 1 {
		return it.Seek(append(it.keys[0], 0))
	}
	it.keys = it.keys[1:]
	return true
}

func (it *listIterator) Last() bool {
	it.err = errors.ErrUnsupported
	return false
}

func (it *listIterator) Value() (_ []byte, err error) {
	it.value, err = it.dev.Retrieve(listed(it.Key()), it.value[:0])
	return it.value, err
}

func (it *listIterator) First() bool  { return it.Seek(nil) }
func (it *listIterator) Key() []byte  { return it.keys[0] }
func (it *listIterator) Tag() []byte  { return nil }
func (it *listIterator) Err() error   { return it.err }
func (it *listIterator) Close() error { return it.err }
