package device

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/kvrangedb/kvr/internal/base/scheme"
)

// ErrLocation means that a location is malformed, or names a back end that the program did not import.
var ErrLocation = errors.New("bad location")

// Mode says what opening a location may change.
type Mode uint8

// The modes, from the most to the least permissive.
const (
	// OpenOrCreate makes the device if there is none.
	OpenOrCreate Mode = iota
	// OpenExisting returns ErrNoStore if there is none.
	OpenExisting
	// OpenReadOnly is OpenExisting for a device that is only read. It changes nothing at the location,
	// except that a remote device may let a replica keep its pin: see IsPin.
	OpenReadOnly
	// OpenSalvage is OpenReadOnly for a device that may be too damaged to open otherwise. It serves what is left,
	// so a key may be absent or have an earlier value. A [Salvager] says what was passed over.
	OpenSalvage
)

// ReadOnly reports whether a device that is opened in this mode takes no writes.
func (m Mode) ReadOnly() bool { return m == OpenReadOnly || m == OpenSalvage }

// Opener opens one kind of device. The address is the location after the scheme and its colon, verbatim.
type Opener func(address string, mode Mode) (Device, error)

var (
	openersMu sync.RWMutex
	openers   = map[string]Opener{}
)

// Register makes Open pass locations of the named scheme to open. A back end calls it when it is imported.
// The opener is given OpenReadOnly in place of OpenSalvage, which it need not know.
func Register(name string, open Opener) {
	RegisterSalvager(name, func(address string, mode Mode) (Device, error) {
		if mode == OpenSalvage {
			mode = OpenReadOnly
		}
		return open(address, mode)
	})
}

// RegisterSalvager is Register for a back end that knows OpenSalvage.
func RegisterSalvager(name string, open Opener) {
	openersMu.Lock()
	defer openersMu.Unlock()
	openers[name] = open
	scheme.Register(name)
}

// Open opens the device at a location: SCHEME:ADDRESS, or else the path of a directory.
// A relative path that looks like a scheme, as with a colon in its first element, needs a leading "./", unless that
// colon belongs to a date or time, as in backup-18:00.
func Open(location string, mode Mode) (Device, error) {
	if location == "" {
		return nil, fmt.Errorf("%w: it is empty", ErrLocation)
	}
	if err := scheme.CheckTyping(location); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrLocation, err)
	}
	name, address := scheme.Split(location)
	openersMu.RLock()
	open, known := openers[name], slices.Sorted(maps.Keys(openers))
	openersMu.RUnlock()
	if open == nil {
		return nil, fmt.Errorf("%w: unknown scheme %q (this program has %s; start a directory's name with ./)",
			ErrLocation, name, strings.Join(known, ", "))
	}
	return open(address, mode)
}
