package manifest

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// A slot is the place of one numbered manifest. It holds the reference to the manifest's body or, if it is a fence,
// nothing. It has two copies, which are filled only-if-absent, the first before the second, and whoever fills a slot
// has succeeded only once it has filled both. So the first decides a race, and either alone still keeps out a late
// writer. They can differ only if the first was removed and filled again, and then the second is right.

// The first release must be able to follow a slot to its notice, and takes a reference with a class for damage.
// So a slot says that its body is mirrored in a way that it does not see: the last varint is a byte longer than it need be.
const varintGoesOn = 0x80

func encodeSlot(body record.Ref) []byte {
	mirrored := body.Class == record.Mirrored
	body.Class = record.Plain
	slot := body.Append(nil)
	if mirrored {
		slot[len(slot)-1] |= varintGoesOn
		slot = append(slot, 0)
	}
	return slot
}

func decodeSlot(id record.ID, slot []byte) (record.Ref, error) {
	in := wire.NewReader(slot)
	body := record.ReadRef(in)
	if len(slot) > len(body.Append(nil)) {
		body.Class = record.Mirrored
	}
	return body, in.Finish(id.String())
}

// fillSlot returns storeerr.ErrFenced if the slot holds something else. It can be repeated after any failure.
func fillSlot(dev device.Device, id record.ID, body []byte) error {
	for _, id := range bothCopies(id) {
		if err := id.CreateOnce(dev, id.Wrap(nil, body)); err != nil {
			return err
		}
	}
	return nil
}

// readSlot returns device.ErrNotFound if the slot is free.
func readSlot(dev device.Device, id record.ID) ([]byte, error) {
	first, firstErr := load(dev, id)
	second, secondErr := load(dev, id.Copy())
	switch {
	case secondErr == nil:
		return second, nil
	case firstErr == nil:
		return first, nil
	}
	return nil, graver(firstErr, secondErr)
}

func bothCopies(id record.ID) [2]record.ID { return [2]record.ID{id, id.Copy()} }

func load(dev device.Device, id record.ID) ([]byte, error) {
	return record.ReadTwice(id, func(id record.ID) ([]byte, error) { return id.Load(dev) })
}

// graver picks the error to give when neither copy of a record could be read. A failure comes before damage, and
// damage before absence: a record counts as absent, or as lost, only if both copies say so.
func graver(first, second error) error {
	gravity := func(err error) int {
		switch {
		case errors.Is(err, device.ErrNotFound):
			return 0
		case storeerr.IsDamage(err):
			return 1
		}
		return 2
	}
	if gravity(second) > gravity(first) {
		return second
	}
	return first
}

func deleteBoth(dev device.Device, id record.ID) error {
	for _, id := range bothCopies(id) {
		if err := id.On(dev).Delete(id.Key()); err != nil {
			return err
		}
	}
	return nil
}
