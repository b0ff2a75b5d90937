package manifest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// StoreNumber returns the number of the store with a name. The superblock tells two names with one number apart.
func StoreNumber(name string) uint32 {
	if name == "" {
		return 0
	}
	return uint32(xxh3.HashString(name)%record.MaxStore) + 1
}

// Family is a store's place among those that it shares records with, through splits, merges and checkpoints.
type Family struct {
	// The store's keys are from Start up to End. An empty End is no bound.
	Start, End []byte
	// A checkpoint takes no writes. A retired store does not exist, but for its relatives and its trash.
	Checkpoint, Retired bool
	// Relatives is the stores that it has given records to, or taken them from.
	Relatives []uint32
	// What the store itself wrote from Private on, it has given to no other.
	Private Horizon
	// Adoptions counts the times that it took records from another store.
	Adoptions uint64

	// A split, merge or checkpoint changes two stores. The one that runs it has the Handover, and its manifest
	// decides. The other has Pending, and is in the state that the decision gives it.
	Handover Handover
	Pending  Pending
}

// Keys returns the keys that the store may hold.
func (f *Family) Keys() index.Range { return index.Range{Start: f.Start, End: f.End} }

// Exists reports whether users can see the store. Until a handover is decided, both of its stores are as they were
// before it.
func (f *Family) Exists() bool {
	unborn := f.Pending.Epoch != 0 && f.Pending.Born
	return !f.Retired && !unborn
}

// Horizon is a point in each of an epoch's streams.
type Horizon struct {
	Epoch             uint32
	Log, Cold, Object uint64
}

// Precedes reports whether id, a pack or an object, was written at or after the horizon.
func (h Horizon) Precedes(id record.ID) bool {
	if id.Epoch != h.Epoch {
		return id.Epoch > h.Epoch
	}
	switch id.Kind.Original() {
	case record.Log:
		return id.Number >= h.Log
	case record.Cold:
		return id.Number >= h.Cold
	case record.Object:
		return id.Number >= h.Object
	}
	return false
}

// Outcome is how far a handover has got.
type Outcome uint8

// The outcomes.
const (
	NoHandover Outcome = iota
	Undecided
	Committed
	Aborted
)

// Handover names the other store, and the epoch in which that was made pending.
type Handover struct {
	Outcome Outcome
	Other   string
	Epoch   uint32
}

// Pending says that the store exists only if Decider commits (born), or only if it does not.
type Pending struct {
	// Epoch is 0 if nothing is pending.
	Epoch   uint32
	Born    bool
	Decider string
}

// Relate adds a relative.
func (f *Family) Relate(store uint32) {
	if !slices.Contains(f.Relatives, store) {
		f.Relatives = append(slices.Clip(f.Relatives), store)
	}
}

func (f *Family) appendFamily(b []byte) []byte {
	b = wire.AppendBytes(wire.AppendBytes(b, f.Start), f.End)
	b = wire.AppendBool(wire.AppendBool(b, f.Checkpoint), f.Retired)
	b = wire.Append(wire.Append(b, len(f.Relatives)), f.Relatives...)
	b = wire.Append(b, uint64(f.Private.Epoch), f.Private.Log, f.Private.Cold, f.Private.Object, f.Adoptions)
	b = wire.AppendBytes(wire.Append(b, uint32(f.Handover.Outcome), f.Handover.Epoch), []byte(f.Handover.Other))
	return wire.AppendBytes(wire.AppendBool(wire.Append(b, f.Pending.Epoch), f.Pending.Born), []byte(f.Pending.Decider))
}

func readFamily(in *wire.Reader) Family {
	f := Family{
		Start: in.Bytes(), End: in.Bytes(), Checkpoint: in.Bool(), Retired: in.Bool(),
		Relatives: wire.List(in, func(in *wire.Reader) uint32 { return uint32(in.Int(record.MaxStore)) }),
		Private:   Horizon{in.Uint32(), in.Uint64(), in.Uint64(), in.Uint64()},
		Adoptions: in.Uint64(),
		Handover:  Handover{Outcome: Outcome(in.Int(int(Aborted))), Epoch: in.Uint32(), Other: string(in.Bytes())},
		Pending:   Pending{in.Uint32(), in.Bool(), string(in.Bytes())},
	}
	if len(f.Start) == 0 {
		f.Start = nil
	}
	if len(f.End) == 0 {
		f.End = nil
	}
	return f
}

// attempts bounds the tries at reading a store whose writer keeps moving on.
const attempts = 8

// Newest finds and reads a store's newest manifest. If that is pending and the decision is made, the result is the
// store as decided, and pending no more.
func Newest(dev device.Device, objects *record.Objects, store uint32) (Head, *Manifest, error) {
	for range attempts {
		head, m, err := newest(dev, objects, store)
		if err != nil || m.Pending.Epoch == 0 {
			return head, m, err
		}
		_, decider, err := newest(dev, objects, StoreNumber(m.Pending.Decider))
		if err != nil {
			return Head{}, nil, fmt.Errorf("store %q: %w", m.Pending.Decider, err)
		}
		h := decider.Handover
		if StoreNumber(h.Other) != store || h.Epoch != m.Pending.Epoch || h.Outcome == NoHandover {
			// A committed handover is forgotten only after this store has a manifest that is not pending.
			if again, err := Find(dev, store); err != nil {
				return Head{}, nil, err
			} else if again.ID != head.ID {
				continue
			}
			h.Outcome = Aborted
		}
		if h.Outcome != Undecided {
			m.decide(h.Outcome == Committed, objects)
		}
		return head, m, nil
	}
	return Head{}, nil, errRestless
}

var errRestless = fmt.Errorf("%w: its manifests change faster than they can be read", device.ErrLocked)

func (m *Manifest) decide(committed bool, objects *record.Objects) {
	if committed != m.Pending.Born {
		// The decider has all that the pages describe.
		m.Trash = append(m.Trash, objects.Extents(slices.Concat(m.Directory, m.Ledger)...)...)
		m.Directory, m.Ledger, m.Totals, m.Retired = nil, nil, pack.Totals{}, true
	}
	m.Pending = Pending{}
}

// newest reads the newest manifest as it stands. A live writer may delete one while it is being read.
func newest(dev device.Device, objects *record.Objects, store uint32) (Head, *Manifest, error) {
	var last record.ID
	for range attempts {
		head, err := Find(dev, store)
		if err != nil {
			return Head{}, nil, err
		}
		m, err := head.Read(objects)
		if !errors.Is(err, record.ErrMissing) || head.ID == last {
			return head, m, err
		}
		last = head.ID
	}
	return Head{}, nil, errRestless
}

// IsPending reports whether a store's newest manifest still waits on the handover of the given epoch.
func IsPending(dev device.Device, objects *record.Objects, store, epoch uint32) (bool, error) {
	_, m, err := newest(dev, objects, store)
	return err == nil && m.Pending.Epoch == epoch, err
}
