package device

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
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
	// except that a remote device may let a replica keep its pin.
	OpenReadOnly
)

// Opener opens one kind of device. The address is the location after the scheme and its colon, verbatim.
type Opener func(address string, mode Mode) (Device, error)

// DirectoryScheme is the scheme whose back end also takes plain paths.
const DirectoryScheme = "sim"

var (
	openersMu sync.RWMutex
	openers   = map[string]Opener{}

	// A scheme has two letters or more, so that a Windows drive is none.
	schemePattern = regexp.MustCompile(`^[a-z][a-z0-9+-]+:`)
	pathEscaper   = strings.NewReplacer("%", "%25", "?", "%3F")
)

// Register makes Open pass locations of the given scheme to open. A back end calls it when it is imported.
func Register(scheme string, open Opener) {
	openersMu.Lock()
	defer openersMu.Unlock()
	openers[scheme] = open
}

// Open opens the device at a location: SCHEME:ADDRESS, or else the path of a directory.
// A relative path with a colon in its first element needs a leading "./".
func Open(location string, mode Mode) (Device, error) {
	if location == "" {
		return nil, fmt.Errorf("%w: it is empty", ErrLocation)
	}
	scheme, address := SplitLocation(location)
	openersMu.RLock()
	open, known := openers[scheme], slices.Sorted(maps.Keys(openers))
	openersMu.RUnlock()
	if open == nil {
		return nil, fmt.Errorf("%w: unknown scheme %q (this program has %s; start a directory's name with ./)",
			ErrLocation, scheme, strings.Join(known, ", "))
	}
	return open(address, mode)
}

// SplitLocation returns a location's scheme and address. A plain path becomes an address of [DirectoryScheme],
// with its "%" and "?" percent-encoded so that no part of it is taken for an option.
func SplitLocation(location string) (scheme, address string) {
	if prefix := schemePattern.FindString(location); prefix != "" {
		return prefix[:len(prefix)-1], location[len(prefix):]
	}
	return DirectoryScheme, pathEscaper.Replace(location)
}
