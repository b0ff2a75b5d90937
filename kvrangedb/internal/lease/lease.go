// Package lease is the records by which the writer and the replicas of a shared store say that they are alive.
//
// They carry wall-clock times, so a wrong clock can make a takeover early or late, or cost a replica its view.
// No stored data depends on them.
package lease

import (
	"errors"
	"fmt"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Writer is the lease of an epoch's writer.
type Writer struct {
	Until time.Time
	// Claimed is set if the writer also holds the device's claim. Whoever then gets that claim knows it to be dead.
	Claimed bool
}

func writerID(store, epoch uint32) record.ID {
	return record.ID{Kind: record.Lease, Store: store, Epoch: epoch}
}

// Write stores the lease.
func (w Writer) Write(dev device.Device, store, epoch uint32) error {
	id := writerID(store, epoch)
	if err := dev.Store(id.Key(), id.Wrap(nil, wire.AppendBool(wire.Append(nil, w.Until.UnixMilli()), w.Claimed))); err != nil {
		return fmt.Errorf("write %v: %w", id, err)
	}
	return nil
}

// ReadWriter returns an epoch's lease. One that is absent or damaged has run out.
func ReadWriter(dev device.Device, store, epoch uint32) (Writer, error) {
	body, err := writerID(store, epoch).Load(dev)
	if errors.Is(err, device.ErrNotFound) || errors.Is(err, device.ErrCorrupt) {
		err = nil
	}
	in := wire.NewReader(body)
	return Writer{time.UnixMilli(in.Int64()), in.Bool()}, err
}

// Release ends an epoch's lease.
func Release(dev device.Device, store, epoch uint32) error {
	return dev.Delete(writerID(store, epoch).Key())
}
