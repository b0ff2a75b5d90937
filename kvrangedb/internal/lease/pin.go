package lease

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Slots is how many replicas of a store can hold pins. They are numbered, so that reading them takes no listing.
const Slots = 64

// ErrNoSlot means that live replicas hold every slot.
var ErrNoSlot = errors.New("every replica slot is taken")

func slots(store uint32) record.Extent {
	return record.Extent{First: record.ID{Kind: record.Lease, Store: store}, Count: Slots}
}

type pinRecord struct {
	owner uint64
	until time.Time
	holds record.ID
}

// decodePin gives a damaged pin a time that has long passed.
func decodePin(id record.ID, value []byte) pinRecord {
	body, _ := id.Unwrap(value)
	in := wire.NewReader(body)
	p := pinRecord{in.Uint64(), time.UnixMilli(in.Int64()), record.ID{Kind: record.Manifest, Store: id.Store}}
	p.holds.Epoch, p.holds.Number = in.Uint32(), in.Uint64()
	return p
}

// OldestPin returns the oldest manifest that a live replica holds, if any does.
func OldestPin(dev device.Device, store uint32, now time.Time) (oldest record.ID, pinned bool, err error) {
	values, err := pack.Fetch(dev, slots(store))
	for i, value := range values {
		p := decodePin(slots(store).First.Plus(uint64(i)), value)
		isOlder := !pinned || p.holds.Compare(oldest) < 0
		if p.until.After(now) && isOlder {
			oldest, pinned = p.holds, true
		}
	}
	return oldest, pinned, err
}

// Pin is one replica's slot. It is for one goroutine.
type Pin struct {
	dev   device.Device
	store uint32
	owner uint64
	// The slot, unless its kind is 0.
	slot record.ID
}

// NewPin returns a pin that holds nothing yet. Owner is a random number, which tells it from those of other replicas.
func NewPin(dev device.Device, store uint32, owner uint64) *Pin {
	return &Pin{dev: dev, store: store, owner: owner}
}

// Hold asks the writer to keep, for a term, all that a manifest and later ones refer to.
func (p *Pin) Hold(manifest record.ID, now time.Time, term time.Duration) error {
	until := now.Add(term)
	body := wire.Append(nil, p.owner, uint64(until.UnixMilli()), uint64(manifest.Epoch), manifest.Number)
	switch mine, err := p.mine(); {
	case err != nil:
		return err
	case mine:
		return p.dev.Store(p.slot.Key(), p.slot.Wrap(nil, body))
	}
	values, err := pack.Fetch(p.dev, slots(p.store))
	if err != nil {
		return err
	}
	for _, i := range rand.New(rand.NewPCG(p.owner, uint64(now.UnixNano()))).Perm(Slots) {
		p.slot = slots(p.store).First.Plus(uint64(i))
		switch {
		case values[i] == nil:
			err = p.dev.Create(p.slot.Key(), p.slot.Wrap(nil, body))
		case decodePin(p.slot, values[i]).until.Before(now):
			// If two take one slot, the loser notices at its next renewal.
			err = p.dev.Store(p.slot.Key(), p.slot.Wrap(nil, body))
		default:
			continue
		}
		if !errors.Is(err, device.ErrExists) {
			return err
		}
	}
	return ErrNoSlot
}

func (p *Pin) mine() (bool, error) {
	if p.slot.Kind == 0 {
		return false, nil
	}
	value, err := p.dev.Retrieve(p.slot.Key(), nil)
	if errors.Is(err, device.ErrNotFound) {
		return false, nil
	}
	return err == nil && decodePin(p.slot, value).owner == p.owner, err
}

// Release gives the slot up.
func (p *Pin) Release() error {
	if mine, err := p.mine(); !mine {
		return err
	}
	return p.dev.Delete(p.slot.Key())
}
