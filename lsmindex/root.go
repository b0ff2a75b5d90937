package lsmindex

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

const (
	magic         = "LSMIndex"
	formatVersion = 1

	// The bounds of a span. The root fits in the smallest.
	minSpan = 64
	maxSpan = 1 << 20
)

var (
	// The root and its spare are where a store has its superblock and its root hint. So each refuses the other's device,
	// also if one of the two is lost.
	rootID       = record.ID{Kind: record.Super}
	spareRootID  = record.ID{Kind: record.Hint}
	objectPrefix = record.Prefix(record.Object, 0)
	copyPrefix   = record.Prefix(record.Object.Copy(), 0)
)

// root is the one record that is overwritten. Storing it is the moment of a commit. Its spare is read only if it is damaged.
type root struct {
	// span is how many bytes of an object each record holds.
	span int
	// epoch is that of the latest writer, and inUse says that it has not closed the index.
	epoch uint32
	inUse bool
	// pageList lists the pages of the engine's directory. It is zero until the first commit.
	pageList record.Ref
}

func (r root) encode(id record.ID) []byte {
	b := wire.Fields{}.Append(wire.Append([]byte(magic), formatVersion))
	b = wire.AppendBool(wire.Append(wire.Append(b, r.span), r.epoch), r.inUse)
	return id.Wrap(nil, r.pageList.Append(b))
}

func decodeRoot(id record.ID, value []byte) (root, error) {
	body, err := id.Unwrap(value)
	if err != nil {
		return root{}, err
	}
	body, ours := bytes.CutPrefix(body, []byte(magic))
	if !ours {
		return root{}, fmt.Errorf("%w: the device holds something other than an index, such as a whole store", device.ErrIncompatible)
	}
	in := wire.NewReader(body)
	version := in.Uint64()
	if version > formatVersion {
		return root{}, fmt.Errorf("%w: the index has format %d, and this version reads up to format %d",
			device.ErrIncompatible, version, formatVersion)
	}
	in.Require(version > 0)
	if err := wire.ReadFields(in).RefuseUnknown("index"); err != nil {
		return root{}, err
	}
	r := root{span: in.Int(maxSpan), epoch: in.Uint32(), inUse: in.Bool(), pageList: record.ReadRef(in)}
	in.Require(r.span >= minSpan)
	return r, in.Finish("root of the index")
}

// readRoot returns device.ErrNoStore only for a device on which an index may be made.
func readRoot(dev device.Device) (root, error) {
	limits := dev.Limits()
	if err := limits.Check(record.KeySize, record.ChecksumSize+minSpan); err != nil {
		return root{}, fmt.Errorf("%w: the device is too limited: %w", device.ErrIncompatible, err)
	}
	member, err := dev.Exist([]byte(arraymember.Key))
	if err != nil {
		return root{}, err
	}
	if member {
		return root{}, fmt.Errorf("%w: the device is one member of an array; open the whole array", device.ErrIncompatible)
	}
	r, err := retrieveRoot(dev, rootID)
	if errors.Is(err, device.ErrNotFound) || errors.Is(err, device.ErrCorrupt) {
		spare, spareErr := retrieveRoot(dev, spareRootID)
		if !errors.Is(spareErr, device.ErrNotFound) {
			return spare, spareErr
		}
	}
	if !errors.Is(err, device.ErrNotFound) {
		return r, err
	}
	err = dev.List(objectPrefix, func(key []byte) error {
		present, err := dev.Exist(key) // a listing may name keys that are gone
		if present {
			return rootID.Needed(device.ErrNotFound)
		}
		return err
	})
	return root{}, cmp.Or(err, device.ErrNoStore)
}

func retrieveRoot(dev device.Device, id record.ID) (root, error) {
	value, err := dev.Retrieve(id.Key(), nil)
	if err != nil {
		return root{}, fmt.Errorf("read the root: %w", err)
	}
	return decodeRoot(id, value)
}

func createRoot(dev device.Device) (root, error) {
	r := root{span: min(dev.Limits().MaxValue-record.ChecksumSize, maxSpan)}
	for _, id := range []record.ID{rootID, spareRootID} {
		if err := dev.Create(id.Key(), r.encode(id)); err != nil {
			return root{}, err
		}
	}
	return r, dev.Flush()
}

// storeRoot stores and flushes r. With device.ErrNoSpace nothing has changed; with any other error, either root may survive.
func storeRoot(dev device.Device, r root) error {
	if err := dev.Store(rootID.Key(), r.encode(rootID)); err != nil {
		return err
	}
	err := dev.Store(spareRootID.Key(), r.encode(spareRootID))
	if errors.Is(err, device.ErrNoSpace) {
		err = dev.Delete(spareRootID.Key()) // no spare is better than one whose objects are about to go
	}
	if err == nil {
		err = dev.Flush()
	}
	if errors.Is(err, device.ErrNoSpace) {
		return errors.New("flush the root: " + err.Error()) // not wrapped, since something has changed
	}
	return err
}
