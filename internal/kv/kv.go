// Package kv is the narrow interface to an ordered store that the file system and its file contents are written
// against, so that the same code runs on kvrangedb and, in experiments, on other engines.
//
// An implementation reports conditions with the errors of package device: ErrNotFound, ErrNoSpace, ErrCorrupt,
// ErrReadOnly and ErrClosed. After a crash it holds a prefix of the applied batches, each one whole.
package kv

// Store is an ordered key-value store. It is safe for many goroutines, and keeps no slice that it is given.
type Store interface {
	// AppendValue appends the value of key to dst, growing it as append does, or returns ErrNotFound.
	// It may overwrite all of dst's spare capacity, also when it fails.
	AppendValue(dst, key []byte) ([]byte, error)
	// GetMany reads keys with overlapped I/O. The results are the caller's: nil for an absent key, and empty but
	// not nil for an empty value.
	GetMany(keys [][]byte) ([][]byte, error)
	// NewIter returns an unpositioned iterator over the store as it is now.
	NewIter(opts IterOptions) (Iterator, error)
	// NewBatch returns an empty batch that only this store can apply. Reuse it: it keeps its memory.
	NewBatch() Batch
	// Apply commits all of b or none of it, and leaves b as it was. On a full device it returns ErrNoSpace, unless
	// b holds a Delete or DeleteRange and puts less than ReservePuts bytes.
	Apply(b Batch) error
	// Sync makes every batch applied so far durable.
	Sync() error
	// Space is cheap enough to call for each operation, and sends no command to a device.
	Space() Space
}

// ManyAppender is a Store that can read several values into the caller's memory.
type ManyAppender interface {
	// AppendMany is GetMany that appends each value to its element of dst, as AppendValue does, and sets that of an
	// absent key to nil. After an error the elements mean nothing.
	AppendMany(dst, keys [][]byte) error
}

// AppendMany is ManyAppender's method on any store.
func AppendMany(s Store, dst, keys [][]byte) error {
	if appender, ok := s.(ManyAppender); ok {
		return appender.AppendMany(dst, keys)
	}
	values, err := s.GetMany(keys)
	for i, value := range values {
		if value != nil && dst[i] != nil {
			value = append(dst[i], value...)
		}
		dst[i] = value
	}
	return err
}

// Reclaimer is a Store whose Space counts garbage as used.
type Reclaimer interface {
	// Reclaim collects what Apply would collect before it gave ErrNoSpace. Space is current when it returns.
	Reclaim() error
}

// Layered is a Store that has other users than the layer above it, which holds batches back.
type Layered interface {
	// SyncsWrites reports whether each batch is to be durable at once, so that none may wait. The answer never changes.
	SyncsWrites() bool
	// SetLayer has the store call flush before it is synced, copied or closed. Nil undoes it.
	SetLayer(flush func() error)
}

// ReservePuts bounds the keys and values that a batch with a delete may put on a full device.
const ReservePuts = 16 << 10

// MaxTagSize is the longest tag.
const MaxTagSize = 16

// Batch is a list of changes, applied in order. It copies its arguments, and is for one goroutine at a time.
// Apply reports a bad argument.
type Batch interface {
	Put(key, value []byte, opts PutOptions)
	Delete(key []byte)
	// DeleteRange deletes [start, end). It takes constant time, but costs more than a few Deletes.
	DeleteRange(start, end []byte)
	// Len counts the changes.
	Len() int
	// Size is about the bytes of their keys and values.
	Size() int
	Reset()
}

// PutOptions qualifies one Put.
type PutOptions struct {
	Placement Placement
	// Tag is kept by every engine, and returned by key-only iterators.
	Tag []byte
	// New promises that the key is absent. An engine may then leave out the put and a delete that follows it closely.
	New bool
}

// Placement says where a value should live. It changes cost, never results, so an engine may ignore it.
type Placement uint8

// The placements, as package kvrangedb describes them.
const (
	Auto Placement = iota
	Hot
	Cold
	Inline
)

// MaxInline is the longest value that Inline is for.
const MaxInline = 200

// Space is how full a store is, in bytes. Capacity is 0 if it has no bound, and Available then means nothing.
// All three are 0 if the store cannot tell.
type Space struct{ Capacity, Used, Available int64 }

// IterOptions bounds an iterator and tells it what to fetch ahead. The store copies the bounds.
type IterOptions struct {
	// LowerBound is inclusive and UpperBound exclusive. Nil means no bound.
	LowerBound, UpperBound []byte
	// ScanLength is how many entries the caller expects to read, or 0. It never ends a scan.
	ScanLength int
	// KeysOnly promises that Value will not be called.
	KeysOnly bool
}

// Iterator walks keys in order, for one goroutine at a time. A move reports whether it reached an entry; after a
// false, see Err. The slices that it returns are read-only, and valid until it moves or closes.
type Iterator interface {
	First() bool
	Last() bool
	// Seek moves to the first key at or after key.
	Seek(key []byte) bool
	Next() bool
	Key() []byte
	Tag() []byte
	Value() ([]byte, error)
	Err() error
	Close() error
}
