package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/crc"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// ChecksumSize is the length of a stored checksum.
const ChecksumSize = 4

// Checksum returns the CRC-32C of data.
func Checksum(data []byte) uint32 { return crc.Update(0, data) }

// ChecksumOfTwo returns the CRC-32C of a followed by b.
func ChecksumOfTwo(a, b []byte) uint32 { return crc.Update(Checksum(a), b) }

// Salt is XORed into the checksum of the bytes at an offset of a record, so that they verify nowhere else.
func (id ID) Salt(offset uint32) uint32 {
	x := (uint64(id.Kind)<<56 | uint64(id.Store)<<32 | uint64(id.Epoch)) * 0x9E3779B97F4A7C15
	x = (x ^ x>>32 ^ id.Number) * 0xBF58476D1CE4E5B9
	x = (x ^ x>>32 ^ uint64(offset)) * 0x94D049BB133111EB
	return uint32(x >> 32)
}

// Stamp fills the first four bytes of value with the checksum of the rest.
func (id ID) Stamp(value []byte) {
	binary.LittleEndian.PutUint32(value, Checksum(value[ChecksumSize:])^id.Salt(0))
}

// Wrap appends to buf the value that stores body under the ID.
func (id ID) Wrap(buf, body []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(buf, Checksum(body)^id.Salt(0)), body...)
}

// Unwrap verifies a value that Wrap or Stamp made, and returns its body.
func (id ID) Unwrap(value []byte) ([]byte, error) {
	if len(value) < ChecksumSize || binary.LittleEndian.Uint32(value) != Checksum(value[ChecksumSize:])^id.Salt(0) {
		return nil, id.Damaged("fails its checksum")
	}
	return value[ChecksumSize:], nil
}

// Load reads and verifies the record. An absent one gives device.ErrNotFound.
func (id ID) Load(dev device.Device) ([]byte, error) {
	value, err := id.On(dev).Retrieve(id.Key(), nil)
	if err != nil {
		return nil, fmt.Errorf("read %v: %w", id, err)
	}
	return id.Unwrap(value)
}

// Save stores body under the ID.
func (id ID) Save(dev device.Device, body []byte) error {
	return describe("write", id, id.On(dev).Store(id.Key(), id.Wrap(nil, body)))
}

// Damaged returns device.ErrCorrupt with the record's name and its fault.
func (id ID) Damaged(fault string) error {
	return fmt.Errorf("%w: %v %s", device.ErrCorrupt, id, fault)
}

// ErrMissing comes with device.ErrCorrupt when the damage is that a record is absent.
var ErrMissing = errors.New("is missing")

// Missing is ErrMissing with the record's name.
type Missing struct{ ID ID }

func (m Missing) Error() string { return m.ID.String() + " " + ErrMissing.Error() }
func (Missing) Unwrap() error   { return ErrMissing }

// Needed explains a failed read of a record that must exist: its absence is damage.
func (id ID) Needed(err error) error {
	if errors.Is(err, device.ErrNotFound) {
		return fmt.Errorf("%w: %w", device.ErrCorrupt, Missing{id})
	}
	return fmt.Errorf("read %v: %w", id, err)
}

// CreateOnce stores value only if the ID is free, and can be repeated after an attempt whose outcome is unknown.
func (id ID) CreateOnce(dev device.Device, value []byte) error {
	key := id.Key()
	if err := id.On(dev).Create(key, value); !errors.Is(err, device.ErrExists) {
		return describe("write", id, err)
	}
	// One read that differs may have been garbled on its way. Two that agree were not.
	var previous []byte
	for range 3 {
		present, err := id.On(dev).Retrieve(key, []byte{})
		switch {
		case err != nil:
			return id.Needed(err)
		case bytes.Equal(present, value):
			return nil
		case previous != nil && bytes.Equal(present, previous):
			return describe("write", id, storeerr.ErrFenced)
		}
		previous = present
	}
	return id.Damaged("reads differently each time")
}
