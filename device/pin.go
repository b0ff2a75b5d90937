package device

// A pin is the one record that a store's replica writes, and no part of the data. Only the store knows its key, and
// only the back end knows that it was opened read-only. They meet here, and not in a method, so that a device which
// wraps another has nothing to pass on.

import (
	"slices"
	"sync"
)

var (
	pinsMu   sync.RWMutex
	pinTests []func(key []byte) bool
)

// RegisterPins makes IsPin true of the keys that isPin accepts. A store calls it when it is imported.
func RegisterPins(isPin func(key []byte) bool) {
	pinsMu.Lock()
	defer pinsMu.Unlock()
	pinTests = append(pinTests, isPin)
}

// IsPin reports whether key names a replica's pin, which a remote device may write even under OpenReadOnly.
func IsPin(key []byte) bool {
	pinsMu.RLock()
	defer pinsMu.RUnlock()
	return slices.ContainsFunc(pinTests, func(isPin func([]byte) bool) bool { return isPin(key) })
}
