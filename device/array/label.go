package array

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
)

// The format is described in docs/devices.md.
const (
	labelMagic   = "KVRA"
	labelVersion = 1
	labelSize    = 34
	checksumSize = 8
	maxMembers   = 256
)

// state is how far a device is on its way into an array.
type state uint8

const (
	// blank is a device with no label.
	blank state = iota
	// forming is a device whose array may never have been completed.
	forming
	// formed is a device whose fellow members all had a durable label before it got this state.
	formed
)

// label is a member's record of its place.
type label struct {
	state        state
	place, count int
	array        [16]byte
}

func (l label) encode() []byte {
	b := append([]byte(labelMagic), labelVersion, byte(l.state))
	b = binary.LittleEndian.AppendUint16(b, uint16(l.place))
	b = binary.LittleEndian.AppendUint16(b, uint16(l.count))
	b = append(b, l.array[:]...)
	return binary.LittleEndian.AppendUint64(b, xxh3.Hash(b))
}

func decodeLabel(b []byte) (label, error) {
	damaged := fmt.Errorf("%w: its record of its place in the array is unreadable", device.ErrCorrupt)
	body := len(b) - checksumSize
	if body <= len(labelMagic) || string(b[:len(labelMagic)]) != labelMagic ||
		binary.LittleEndian.Uint64(b[body:]) != xxh3.Hash(b[:body]) {
		return label{}, damaged
	}
	if version := b[4]; version > labelVersion {
		return label{}, fmt.Errorf("%w: the array has format %d, and this version reads %d",
			device.ErrIncompatible, version, labelVersion)
	} else if version != labelVersion || len(b) != labelSize {
		return label{}, damaged
	}
	l := label{
		state: state(b[5]),
		place: int(binary.LittleEndian.Uint16(b[6:])),
		count: int(binary.LittleEndian.Uint16(b[8:])),
		array: [16]byte(b[10:body]),
	}
	if l.state != forming && l.state != formed || l.place >= l.count || l.count > maxMembers {
		return label{}, damaged
	}
	return l, nil
}

// readLabels takes a member that is nil as blank.
func readLabels(members []device.Device) ([]label, error) {
	labels := make([]label, len(members))
	return labels, inParallel(members, func(i int, member device.Device) error {
		if member == nil {
			return nil
		}
		b, err := member.Retrieve([]byte(arraymember.Key), nil)
		if errors.Is(err, device.ErrNotFound) {
			return refuseStore(member)
		}
		if err == nil {
			labels[i], err = decodeLabel(b)
		}
		return err
	})
}

// refuseStore fails if a device without a label holds a store.
func refuseStore(member device.Device) error {
	found, err := member.Exist([]byte(arraymember.StoreKey))
	if found {
		return fmt.Errorf("%w: it holds a store of its own", ErrMembers)
	}
	return err
}

// writeLabels gives all labels a new state, and makes them durable.
func writeLabels(members []device.Device, labels []label, s state) error {
	return inParallel(members, func(i int, member device.Device) error {
		labels[i].state = s
		if err := member.Store([]byte(arraymember.Key), labels[i].encode()); err != nil {
			return err
		}
		return member.Flush()
	})
}
