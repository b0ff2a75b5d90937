// Package storeerr has the store's errors, so that its parts and the packages built on it can name them without
// importing it. Package kvrangedb says when each occurs. Those that a device gives are in package device.
package storeerr

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
)

// The errors.
var (
	ErrOptions  = errors.New("bad options")
	ErrConflict = errors.New("transaction conflicts with another write")
	ErrFenced   = errors.New("another writer has taken the store over")
	ErrStale    = errors.New("the replica's snapshot is too old, and the writer has collected it")
	ErrKeyRange = errors.New("key outside the store's range")
	ErrNotEmpty = errors.New("the destination already holds a store")
)

// IsDamage reports whether err says that stored bytes are damaged or missing.
func IsDamage(err error) bool { return errors.Is(err, device.ErrCorrupt) }
