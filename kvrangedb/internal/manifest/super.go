package manifest

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const magic = "KVRangeDB"

// Version is the format that this code writes, and the newest that it reads.
const Version = 2

// The features that a store can require of its reader.
const (
	featureShared = 1 << iota
	featureNotices
	knownFeatures = 1<<iota - 1
)

// Super is what changes in a store only when its format is raised.
type Super struct {
	Version uint64
	// Notices is set if the first release may still be following the store: see Raise.
	Notices bool
	Shared  bool
	// Seed keys the hash that gives a key's home.
	Seed   uint64
	Layout pack.Layout
	Name   string
}

// The bounds of a layout's span.
const (
	MinSpan = 64
	MaxSpan = 1<<20 + 512
)

func superID(store uint32) record.ID { return record.ID{Kind: record.Super, Store: store} }

func (s Super) encode() []byte {
	var features uint64
	if s.Shared {
		features = featureShared
	}
	if s.Notices {
		features |= featureNotices
	}
	b := wire.Append([]byte(magic), s.Version, features, s.Seed, uint64(s.Layout.PackSize), uint64(s.Layout.Span))
	return wire.AppendBytes(b, []byte(s.Name))
}

func decodeSuper(body []byte) (Super, error) {
	if !bytes.HasPrefix(body, []byte(magic)) {
		return Super{}, fmt.Errorf("%w: its superblock is another program's", device.ErrIncompatible)
	}
	in := wire.NewReader(body[len(magic):])
	version, features := in.Uint64(), in.Uint64()
	if version > Version || features&^knownFeatures != 0 {
		return Super{}, fmt.Errorf("%w: it has format %d with features %#x, and this version reads up to format %d with features %#x",
			device.ErrIncompatible, version, features, Version, knownFeatures)
	}
	s := Super{
		Version: version, Notices: features&featureNotices != 0, Shared: features&featureShared != 0, Seed: in.Uint64(),
		Layout: pack.Layout{PackSize: in.Int(pack.MaxPackSize), Span: in.Int(MaxSpan)}, Name: string(in.Bytes()),
	}
	in.Require(s.Layout.PackSize > 0 && s.Layout.Span >= MinSpan)
	return s, in.Finish("superblock")
}

// LoadSuper reads a store's superblock, or returns device.ErrNoStore.
func LoadSuper(dev device.Device, store uint32) (Super, error) {
	id := superID(store)
	s, firstErr := loadSuperCopy(dev, id)
	if firstErr == nil || errors.Is(firstErr, device.ErrIncompatible) {
		return s, firstErr
	}
	s, secondErr := loadSuperCopy(dev, id.Copy())
	if secondErr == nil {
		return s, nil
	}
	err := graver(firstErr, secondErr)
	if !errors.Is(err, device.ErrNotFound) {
		return Super{}, err
	}
	// The root hint is written first, and says 0 until the store has been opened.
	switch epoch, err := readHint(dev, store, 0); {
	case epoch == 0 && (err == nil || errors.Is(err, device.ErrNotFound)):
		return Super{}, device.ErrNoStore
	case err != nil:
		return Super{}, err
	}
	return Super{}, id.Needed(err)
}

func loadSuperCopy(dev device.Device, id record.ID) (Super, error) {
	body, err := load(dev, id)
	if err != nil {
		return Super{}, err
	}
	return decodeSuper(body)
}

// CreateSuper makes an empty store. If another opener was quicker, its superblock stays. The second copy is left to
// SecureSuper, since only then is it known whose that is.
func CreateSuper(dev device.Device, store uint32, s Super) error {
	s.Version = Version
	for _, r := range []struct {
		id   record.ID
		body []byte
	}{{hintID(store, 0), wire.Append(nil, 0)}, {superID(store), s.encode()}} {
		if err := dev.Create(r.id.Key(), r.id.Wrap(nil, r.body)); err != nil && !errors.Is(err, device.ErrExists) {
			return fmt.Errorf("write %v: %w", r.id, err)
		}
		if err := dev.Flush(); err != nil {
			return fmt.Errorf("flush %v: %w", r.id, err)
		}
	}
	return nil
}
