package device

import "errors"

// Back ends wrap these with the detail that they know. Test for them with errors.Is.
var (
	// ErrNotFound means that the key is absent.
	ErrNotFound = errors.New("key not found")
	// ErrExists means that Create found the key present, and changed nothing.
	ErrExists = errors.New("key already exists")
	// ErrKeySize means that a key is outside the device's limits.
	ErrKeySize = errors.New("key size out of range")
	// ErrValueSize means that a value is past the device's limit.
	ErrValueSize = errors.New("value too large")
	// ErrNoSpace means that the device is full, and that the write changed nothing.
	ErrNoSpace = errors.New("no space left on device")
	// ErrCorrupt means that stored bytes are damaged or missing.
	ErrCorrupt = errors.New("stored data is damaged")
	// ErrLocked means that another opener holds the device.
	ErrLocked = errors.New("store is in use")
	// ErrReadOnly means that a write reached something opened for reading.
	ErrReadOnly = errors.New("store is read-only")
	// ErrClosed means that the call came after Close.
	ErrClosed = errors.New("already closed")
	// ErrNoStore means that a location holds nothing, and that the opener was not to create it.
	ErrNoStore = errors.New("no store at this location")
	// ErrIncompatible means that a location holds something else, or a newer format. It was left untouched.
	ErrIncompatible = errors.New("not a store that this version can open")
)
