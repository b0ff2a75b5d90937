// Package device is the interface to a hash key-value device: point commands, and no order.
//
// Everything above this package relies on three promises and no more. One store is atomic. A command that has
// returned is seen by every later one. After a power cut the device holds all that was flushed and any subset of
// the stores and deletes that were not.
//
// A back end registers a URL scheme with [Register] and passes the suite in package devicetest.
package device

// Device is a hash key-value device. It is safe for many goroutines, and keeps no slice that it is given.
//
// A store or delete that fails with an error other than [ErrExists], [ErrNoSpace] or a limit may still have
// taken effect.
type Device interface {
	// Store sets the value of key.
	Store(key, value []byte) error
	// Create is Store only if key is absent. Otherwise it returns ErrExists.
	Create(key, value []byte) error
	// Retrieve appends the value of key to buf, growing it as append does, or returns ErrNotFound.
	Retrieve(key, buf []byte) ([]byte, error)
	// Delete removes key. Deleting an absent key succeeds, and so does deleting on a full device.
	Delete(key []byte) error
	// Exist reports whether key is present.
	Exist(key []byte) (bool, error)
	// Flush makes durable every store and delete that returned before the call, even if an earlier Flush failed.
	// A device that can no longer promise that keeps failing.
	Flush() error
	// List calls visit, in no order, with every key that starts with prefix and is present throughout the call.
	// It may also name keys twice, or keys that are gone. The key is valid until visit returns. Visit may use the
	// device; its first error ends the listing and is returned.
	List(prefix Prefix, visit func(key []byte) error) error

	// Claim reserves the device for one writer or for any number of readers, until release is called or the
	// process ends. A claim that conflicts with another returns ErrLocked at once.
	Claim(access Access) (release func(), err error)
	// Limits never changes while the device is open.
	Limits() Limits
	// Usage reports how full the device is.
	Usage() (Usage, error)
	// Counters counts the commands since the device was opened.
	Counters() Counters
	// Close flushes and releases the device. Later commands return ErrClosed.
	Close() error
}

// Prefix is the part of a key by which a device can list.
type Prefix [4]byte

// Access is what the holder of a claim means to do.
type Access uint8

// The kinds of access.
const (
	ReadWrite Access = iota
	ReadOnly
)

// Reclaimer is a device that can give back the space of dead records on request.
type Reclaimer interface {
	// Reclaim returns once all such space is free, or when done is closed.
	Reclaim(done <-chan struct{}) error
}

// Usage is how full a device is, in bytes as the device charges them. It is zero if the device states neither figure.
type Usage struct {
	// Used is the charge for the records that are present.
	Used int64
	// Capacity is the value of Used at which stores fail, or 0 if there is none or the device does not state it.
	// It can change, as when the device shares a disk with other files.
	Capacity int64
}
