package manifest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// FenceEarlier stops every earlier epoch from adding a manifest, by filling the slot that its next would take.
// Fences are never deleted. The writer must have taken its epoch.
func (w *Writer) FenceEarlier() error {
	// A fence must not outlast, in a power cut, the epoch or the manifest that it follows.
	if err := w.dev.Flush(); err != nil {
		return fmt.Errorf("flush before fencing: %w", err)
	}
	var fenced Head
	for first := true; ; first = false {
		head, err := Find(w.dev, w.next.Store)
		switch {
		case err != nil:
			return err
		case head.LastEpoch != w.next.Epoch:
			return fmt.Errorf("%w: another writer is opening it", device.ErrLocked)
		case !first && head.ID == fenced.ID:
			// Only now is it sure that the slots were not ones whose manifests had come and gone.
			w.inherit(head)
			// Its writer may not know that it was stored, and would succeed in storing another in its place.
			w.inherited = slices.DeleteFunc(w.inherited, func(id record.ID) bool { return id == head.ID })
			return nil
		}
		for id := head.ID.Plus(1); id.Epoch < w.next.Epoch; id.Epoch, id.Number = id.Epoch+1, 1 {
			if id.Epoch == 0 {
				continue
			}
			if err := fillSlot(w.dev, id, nil); err != nil && !errors.Is(err, storeerr.ErrFenced) {
				return err
			}
		}
		fenced = head
	}
}

// Superseded reports whether another writer has taken a later epoch. Any goroutine may ask.
func Superseded(dev device.Device, store, epoch uint32) (bool, error) {
	return isTaken(dev, store, epoch+1)
}
