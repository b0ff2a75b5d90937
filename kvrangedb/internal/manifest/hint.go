package manifest

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// An epoch's hint, made when a writer takes the epoch, names one of its manifests that is present, or 0. The root
// hint, which is epoch 0's, names an epoch that has a manifest, or 0. Hints may lag, so a reader probes on from them.
// Each has two copies, and nothing is deleted until both have passed it.

func hintID(store, epoch uint32) record.ID {
	return record.ID{Kind: record.Hint, Store: store, Epoch: epoch}
}

func readHint(dev device.Device, store, epoch uint32) (uint64, error) {
	id := hintID(store, epoch)
	first, firstErr := readHintCopy(dev, id)
	// A writer that came too late for the epoch may have put 0 in place of a first copy that was removed.
	if firstErr == nil && first > 0 {
		return first, nil
	}
	second, secondErr := readHintCopy(dev, id.Copy())
	switch {
	case secondErr == nil:
		return second, nil
	case firstErr == nil:
		return first, nil
	}
	return 0, graver(firstErr, secondErr)
}

func readHintCopy(dev device.Device, id record.ID) (uint64, error) {
	body, err := load(dev, id)
	if err != nil {
		return 0, err
	}
	in := wire.NewReader(body)
	return in.Uint64(), in.Finish("hint")
}

func storeHint(dev device.Device, store, epoch uint32, value uint64) error {
	for _, id := range bothCopies(hintID(store, epoch)) {
		if err := id.Save(dev, wire.Append(nil, value)); err != nil {
			return err
		}
	}
	return nil
}

// isTaken reports whether a writer has taken an epoch.
func isTaken(dev device.Device, store, epoch uint32) (bool, error) {
	for _, id := range bothCopies(hintID(store, epoch)) {
		taken, err := id.On(dev).Exist(id.Key())
		if err != nil {
			return false, id.Needed(err)
		}
		if taken {
			return true, nil
		}
	}
	return false, nil
}
