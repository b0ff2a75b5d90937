// Package record names and checksums what a store puts on a device.
package record

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// Kind is the first byte of a device key.
type Kind uint8

// The kinds of record. Their values are part of the format.
const (
	Super Kind = 0xE0 + iota
	Hint
	Manifest
	Object
	Log
	Cold
	Home
	Ballast
	Lease
	Dictionary
)

var kindNames = [...]string{
	"superblock", "hint", "manifest", "object", "log pack", "cold pack", "home", "ballast", "lease", "dictionary",
}

// Copy returns the kind of the second copies of a kind's records.
func (k Kind) Copy() Kind { return k | device.CopyBit }

// Original is the inverse of Copy. It leaves any other kind as it is.
func (k Kind) Original() Kind { return k &^ device.CopyBit }

// IsCopy reports whether k is a kind of second copy.
func (k Kind) IsCopy() bool { return k >= Super.Copy() }

func (k Kind) String() string {
	if k.IsCopy() {
		return "copy of " + k.Original().String()
	}
	if i := int(k - Super); i < len(kindNames) {
		return kindNames[i]
	}
	return fmt.Sprintf("kind %#x", uint8(k))
}

// KeySize is the length of every device key.
const KeySize = 16

// MaxStore is the highest store number.
const MaxStore = 1<<24 - 1

// Key is a device key.
type Key [KeySize]byte

// ID is a device key taken apart. In a home's, Epoch and Number hold the hash of the user's key.
type ID struct {
	Number uint64
	Epoch  uint32
	Store  uint32
	Kind   Kind
}

// Put writes the device key into key, and returns it as a slice.
func (id ID) Put(key *Key) []byte {
	binary.BigEndian.PutUint32(key[:], uint32(id.Kind)<<24|id.Store)
	binary.BigEndian.PutUint32(key[4:], id.Epoch)
	binary.BigEndian.PutUint64(key[8:], id.Number)
	return key[:]
}

// Key returns the device key in a new slice.
func (id ID) Key() []byte { return id.Put(new(Key)) }

// ParseKey is the inverse of Key.
func ParseKey(key []byte) (ID, bool) {
	if len(key) != KeySize {
		return ID{}, false
	}
	return ID{
		Kind:   Kind(key[0]),
		Store:  binary.BigEndian.Uint32(key) & MaxStore,
		Epoch:  binary.BigEndian.Uint32(key[4:]),
		Number: binary.BigEndian.Uint64(key[8:]),
	}, true
}

// Prefix returns the prefix that lists one store's records of a kind.
func Prefix(kind Kind, store uint32) device.Prefix {
	return device.Prefix(ID{Kind: kind, Store: store}.Key())
}

// Copy returns the ID of the record's second copy.
func (id ID) Copy() ID {
	id.Kind = id.Kind.Copy()
	return id
}

// On returns the commands by which dev has the record.
func (id ID) On(dev device.Device) device.Records {
	if id.Kind.IsCopy() {
		return device.Apart(dev)
	}
	return dev
}

// Plus returns the ID that lies n further on in the same stream.
func (id ID) Plus(n uint64) ID {
	id.Number += n
	return id
}

// SameStream reports whether two IDs differ at most in their numbers.
func (id ID) SameStream(other ID) bool {
	return id.Kind == other.Kind && id.Store == other.Store && id.Epoch == other.Epoch
}

// Compare orders IDs as their keys.
func (id ID) Compare(other ID) int {
	if id.SameStream(other) {
		return cmp.Compare(id.Number, other.Number)
	}
	return cmp.Or(cmp.Compare(id.Kind, other.Kind), cmp.Compare(id.Store, other.Store), cmp.Compare(id.Epoch, other.Epoch))
}

func (id ID) String() string {
	return fmt.Sprintf("%v %d.%d.%d", id.Kind, id.Store, id.Epoch, id.Number)
}

// Append appends the ID's stored form.
func (id ID) Append(b []byte) []byte {
	return wire.Append(b, uint64(id.Kind-Super), uint64(id.Store), uint64(id.Epoch), id.Number)
}

// ReadID reads what ID.Append wrote.
func ReadID(r *wire.Reader) ID {
	return ID{Kind: Super + Kind(r.Int(int(Object.Copy()-Super))), Store: uint32(r.Int(MaxStore)), Epoch: r.Uint32(), Number: r.Uint64()}
}

// Extent is a run of consecutive records.
type Extent struct {
	First ID
	Count uint32
}

// End returns the ID that follows the extent.
func (e Extent) End() ID { return e.First.Plus(uint64(e.Count)) }

// Contains reports whether id lies in the extent.
func (e Extent) Contains(id ID) bool {
	return id.SameStream(e.First) && id.Number-e.First.Number < uint64(e.Count)
}

// Append appends the extent's stored form.
func (e Extent) Append(b []byte) []byte { return wire.Append(e.First.Append(b), e.Count) }

// ReadExtent reads what Extent.Append wrote.
func ReadExtent(r *wire.Reader) Extent { return Extent{First: ReadID(r), Count: r.Uint32()} }
