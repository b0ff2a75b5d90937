package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
)

// The limits on what is written, in bytes. They hold on every device.
const (
	MaxKeySize   = 16 << 10
	MaxValueSize = 64 << 20
	MaxTagSize   = 16
	// MaxBatchSize bounds [Batch.Size].
	MaxBatchSize = 256 << 20
)

// Errors come wrapped in what is known of their cause. Test for them with errors.Is.
var (
	// ErrNotFound means that the key is absent. It is never wrapped.
	ErrNotFound = device.ErrNotFound
	// ErrKeySize means that a key is empty, or longer than MaxKeySize.
	ErrKeySize = device.ErrKeySize
	// ErrValueSize means that a value is longer than MaxValueSize.
	ErrValueSize = device.ErrValueSize
	// ErrTagSize means that a tag is longer than MaxTagSize.
	ErrTagSize = errors.New("tag too large")
	// ErrBatchSize means that a batch or a transaction is larger than MaxBatchSize.
	ErrBatchSize = errors.New("batch too large")
	// ErrOptions means that an option is out of range, or at odds with another.
	ErrOptions = storeerr.ErrOptions
	// ErrConflict means that a transaction wrote a key that another commit wrote after it began. It changed nothing.
	ErrConflict = storeerr.ErrConflict
	// ErrNoSpace means that the device is full. Reads and deletes still work.
	ErrNoSpace = device.ErrNoSpace
	// ErrCorrupt means that stored bytes are damaged or missing.
	ErrCorrupt = device.ErrCorrupt
	// ErrLocked means that another opener holds the store.
	ErrLocked = device.ErrLocked
	// ErrFenced means that another writer has taken a shared store over. This one can only be closed.
	ErrFenced = storeerr.ErrFenced
	// ErrStale means that a replica's snapshot or iterator is so old that the writer has collected what it needs.
	// A new one will work.
	ErrStale = storeerr.ErrStale
	// ErrKeyRange means that a key belongs to the other side of a split.
	ErrKeyRange = storeerr.ErrKeyRange
	// ErrNotEmpty means that there is a store already where a new one was to go. It was left as it was.
	ErrNotEmpty = storeerr.ErrNotEmpty
	// ErrReadOnly means that the store was opened for reading.
	ErrReadOnly = device.ErrReadOnly
	// ErrClosed means that the store, or the snapshot, iterator or transaction, was closed.
	ErrClosed = device.ErrClosed
	// ErrNoStore means that there is no store to open, and that the options do not allow making one.
	ErrNoStore = device.ErrNoStore
	// ErrIncompatible means that the location holds something else, or a newer format. It was left untouched.
	ErrIncompatible = device.ErrIncompatible
)

func checkKey(key []byte) error {
	if len(key) == 0 || len(key) > MaxKeySize {
		return fmt.Errorf("%w: %d bytes, and a key has 1 to %d", ErrKeySize, len(key), MaxKeySize)
	}
	return nil
}

func tooLarge(err error, size, limit int) error {
	return fmt.Errorf("%w: %d bytes, and the limit is %d", err, size, limit)
}
