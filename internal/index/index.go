// Package index is what the store asks of an ordered key index on a device. Package lsm is one.
//
// An index is a series of versions. A [Version] never changes, so any number of goroutines may read it with no lock.
// An [Edit] makes the next. While a slow edit is at work, quick ones may add entries above its version, and it is then
// rebased. An index has no log, no memtable and no goroutine, and it deletes nothing: it names the objects that a new
// version no longer needs, and its caller knows when no reader does.
package index

import (
	"iter"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Index is what all versions of one index share: their device and their cache.
type Index interface {
	// Empty returns the version that has no keys.
	Empty() Version
	// Load reads the version whose directory has these pages.
	Load(pages []record.Ref, opts LoadOptions) (Version, Directory, error)
	// References reads which objects such a version needs, and keeps nothing else of it in memory.
	// What known has is not read again.
	References(pages []record.Ref, known References) (References, error)
}

// Sizes shapes what edits write. They may differ from those that a version was written with.
type Sizes struct {
	// Block is the size of a data block, at most 32 KiB. A larger entry gets a block to itself.
	Block int
	// A partition, the range of keys that is compacted together, splits when it passes either of these.
	PartitionKeys, PartitionBytes int
	// Kept bounds the bytes of entries that stay in the directory, because they are too few to be worth a block.
	Kept int
	// Rewrite is about how many bytes of the index one edit may write again, and so hold twice.
	Rewrite int
}

// LoadOptions tunes Load.
type LoadOptions struct {
	// Salvage makes a damaged partition fail the reads of its own keys, and not the load.
	Salvage bool
	// Previous is an older version of the same index, or nil. What it has in memory is not read again.
	Previous Version
}

// Directory is the stored description of a version.
type Directory interface {
	// Pages returns what a manifest must hold for Load.
	Pages() []record.Ref
}

// References is the objects of a version in groups, each under the object that leads to the rest.
type References map[record.Ref][]record.Ref

// Version is an index at one moment.
type Version interface {
	Reader
	Inspector
	Editable
}

// Reader is what Gets and scans need of a version. With a nil tally, a method caches no block.
type Reader interface {
	// Get fills in the entry for key, which may be a tombstone, and reports whether there is one. A range
	// tombstone counts as one for each of its keys. The entry's key is the caller's own slice.
	Get(key []byte, e *Entry, tally *Tally) (bool, error)
	// Find is Get, except that it may answer AskHome from the filters.
	Find(key []byte, e *Entry, tally *Tally) (Verdict, error)
	// MayHaveHome guesses from the filters whether key has a home. It is false if it cannot tell.
	MayHaveHome(key []byte) bool
	// Scan returns a cursor. The bounds only let it skip work: it may return keys beyond them, and then may miss
	// some. Spare is nil, or a scanner that is done with, whose memory it may take.
	Scan(bounds Range, tally *Tally, spare Scanner) Scanner
}

// Scanner is a cursor over a version.
type Scanner interface {
	Cursor
	// Close lets go of the version. It is needed only if the scanner is kept as a spare.
	Close()
}

// Verdict is what Find learnt of a key.
type Verdict uint8

// The verdicts.
const (
	// Absent means that the index has no entry for the key.
	Absent Verdict = iota
	// Found means that the entry, which may be a tombstone, was filled in.
	Found
	// AskHome means that the key is either Direct or absent.
	AskHome
)

// Inspector is what statistics and the checker need of a version.
type Inspector interface {
	// Number grows with each edit. It is 0 for a version that was loaded.
	Number() uint64
	Stats() Stats
	// Objects yields every object that the version has on the device, but for its directory.
	Objects() iter.Seq[record.Ref]
	// Entries calls visit with every entry of r, superseded and hidden ones too. The version must be cut at r's bounds.
	Entries(r Range, visit func(*Entry)) error
	// Check reads the version back from the device, past the cache, and verifies that its parts agree. It calls
	// visit with every entry, superseded ones too, and report with each fault. An error from visit, or a failure of
	// the device, ends it.
	Check(visit func(*Entry) error, report func(Damage)) error
	// NextBoundary returns a key above key from which a scan that damage stopped can try again, or nil.
	NextBoundary(key []byte) []byte
	// NeighbourhoodEnd returns a key above key, with at most a few thousand entries between, or nil if the end is that
	// near. Keys that are near each other mostly get the same answer. It reads nothing.
	NeighbourhoodEnd(key []byte) []byte
}

// Damage is a part of an index that cannot be trusted.
type Damage struct {
	// Range covers the keys that it may concern.
	Range Range
	Err   error
}
