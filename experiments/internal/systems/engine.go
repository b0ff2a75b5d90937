// Package systems puts every measured store behind one interface, each tuned as its users would tune it.
//
// Unless their Config says otherwise, all get the same cache and log their writes without syncing each one, and the
// peers do not compress. All that have checksums verify them.
package systems

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/rangefilter"
)

// ErrNotFound is what every engine's Get returns for an absent key.
var ErrNotFound = device.ErrNotFound

// Engine is an open store. It is safe for many goroutines, and keeps no slice that it is given.
type Engine interface {
	Put(key, value []byte) error
	Delete(key []byte) error
	// Get lends the value of key to visit, by the engine's fastest call: its own memory, or a copy in scratch.
	Get(key, scratch []byte, visit func(value []byte)) error
	// NewIter returns an iterator over the store as it is now.
	NewIter(opts kv.IterOptions) (kv.Iterator, error)
	// Write commits changes together.
	Write(changes []Change) error
	// Sync makes all writes so far durable.
	Sync() error
	// Compact does all that the engine offers to make reads fast and give space back.
	Compact() error
	// Busy reports background work that the engine knows of. Work that uses the processor shows by itself.
	Busy() bool
	Close() error
}

// Collector is an engine that frees the space of old values only when it is told to.
type Collector interface {
	Collect() error
}

// Cacher is an engine that tells how many bytes it holds for reads.
type Cacher interface {
	Cached() int64
}

// RangeDeleter is an engine that deletes the keys from start up to end in one write.
type RangeDeleter interface {
	DeleteRange(start, end []byte) error
}

// Change is one write of a batch.
type Change struct {
	Key, Value []byte
	// Tag is kept only by an engine with an index of its own for it.
	Tag    []byte
	Delete bool
}

// Config is what an engine is opened with.
type Config struct {
	// Cache is the memory for cached blocks and values, in bytes. 0 means none.
	Cache int64
	// Memtable is the size of an LSM tree's write buffer. KVRangeDB's holds no values, and gets a quarter of it.
	Memtable int64
	// Strict makes Cache all the memory that reads have. The index and filter blocks of a tree on a device, and
	// KVRangeDB's views and filters, are then read into it as well.
	Strict bool
	// SmallValues says that KVRangeDB's memtable will hold the values too, so that it gets the whole Memtable.
	SmallValues bool
	// Reading says that no writes will come, so that a write buffer's memory is not to become cache.
	Reading bool
	// Skewed says that some records are far more popular than others, and so worth caching.
	Skewed bool
	// Uncached says that the files will not be in the kernel's cache.
	Uncached bool
	// Synced makes each write durable before it returns.
	Synced bool
	// Compress gives a peer its default compression.
	Compress bool
	// Defaults opens KVRangeDB on the directory with its default options, in place of Cache and Filter. Only a
	// Memtable below FullMemtable still applies.
	Defaults bool
	// Budget, if set, bounds KVRangeDB's memory.
	Budget *kvrangedb.Budget
	// Filter and NoFilter set KVRangeDB's range filter.
	Filter   rangefilter.Options
	NoFilter bool
}

// FullCache and FullMemtable are the sizes for a study at its full scale.
const (
	FullCache    = 256 << 20
	FullMemtable = 64 << 20
)

// MinStrictCache is the least Cache that a Strict Config may have.
const MinStrictCache = kvrangedb.MinBudget / budgetsPerCache

// separateFrom is the size from which Pebble and BlobDB are told to keep a value apart from its key. It is below
// every size that is measured, since each of them also runs without separation.
const separateFrom = 64

// bloomBits is the size of the peers' Bloom filters, in bits a key.
const bloomBits = 10
