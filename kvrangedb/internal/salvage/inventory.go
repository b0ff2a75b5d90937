// Package salvage finds what a store held when its roots or its index no longer say.
//
// Every value is stored with its key and under a checksum of its own, so packs and homes can be read with nothing
// else. What they lack is the index's word on which of a key's values is the last, and on whether the key was deleted
// after that: collection drops a delete long before the values that it made garbage. So the package asks whatever is
// left of the index first, and counts each key for which it had to go by the records alone.
//
// It only reads the store's device. It lists that, which an ordinary open never does.
package salvage

import (
	"iter"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// Inventory is a set of numbered records. It takes a few bits for each. The zero value is empty.
type Inventory struct {
	// groups has a bit for each record, under the first ID of its group.
	groups map[record.ID]uint64
}

const groupSize = 64

// TakeInventory lists a store's manifests, objects and packs. An object counts if either of its copies is there.
func TakeInventory(dev device.Device, store uint32) (*Inventory, error) {
	v := new(Inventory)
	return v, v.addListed(dev, store, record.Manifest, record.Object, record.Object.Copy(), record.Log, record.Cold)
}

func (v *Inventory) addListed(dev device.Device, store uint32, kinds ...record.Kind) error {
	return list(dev, store, kinds, func(id record.ID) error {
		id.Kind = id.Kind.Original()
		v.add(id)
		return nil
	})
}

// list visits the records that the device can name. One that has lost some says so, after it has named the others.
func list(dev device.Device, store uint32, kinds []record.Kind, visit func(record.ID) error) error {
	for _, kind := range kinds {
		var visitErr error
		err := dev.List(record.Prefix(kind, store), func(key []byte) error {
			if id, ok := record.ParseKey(key); ok {
				visitErr = visit(id)
			}
			return visitErr
		})
		if visitErr != nil || err != nil && !storeerr.IsDamage(err) {
			return err
		}
	}
	return nil
}

func (v *Inventory) add(id record.ID) {
	if v.groups == nil {
		v.groups = map[record.ID]uint64{}
	}
	bit := id.Number % groupSize
	id.Number -= bit
	v.groups[id] |= 1 << bit
}

// IsEmpty reports whether there are no records.
func (v *Inventory) IsEmpty() bool { return len(v.groups) == 0 }

// forward yields the records of one kind, in the order of their keys.
func (v *Inventory) forward(kind record.Kind) iter.Seq[record.ID] {
	return func(yield func(record.ID) bool) {
		for _, first := range slices.SortedFunc(maps.Keys(v.groups), record.ID.Compare) {
			for bit := range uint64(groupSize) {
				if first.Kind == kind && v.groups[first]>>bit&1 != 0 && !yield(first.Plus(bit)) {
					return
				}
			}
		}
	}
}

// backward is forward from the other end.
func (v *Inventory) backward(kind record.Kind) iter.Seq[record.ID] {
	return func(yield func(record.ID) bool) {
		for _, first := range slices.Backward(slices.SortedFunc(maps.Keys(v.groups), record.ID.Compare)) {
			for bit := groupSize - 1; bit >= 0 && first.Kind == kind; bit-- {
				if v.groups[first]>>bit&1 != 0 && !yield(first.Plus(uint64(bit))) {
					return
				}
			}
		}
	}
}

// last returns the newest record of a kind. Its epoch is 0 if there is none.
func (v *Inventory) last(kind record.Kind) record.ID {
	for id := range v.backward(kind) {
		return id
	}
	return record.ID{}
}

// LogEnd returns the number after the last record of an epoch's log, or 0.
func (v *Inventory) LogEnd(epoch uint32) uint64 {
	for id := range v.backward(record.Log) {
		if id.Epoch == epoch {
			return id.Number + 1
		}
	}
	return 0
}
