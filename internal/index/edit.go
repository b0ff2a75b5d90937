package index

import (
	"iter"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// Editable is what maintenance needs of the newest version.
type Editable interface {
	// Edit starts the next version. Drop is called with each entry that the edit removes.
	Edit(drop func(*Entry)) Edit
	// Save puts the pages in which the version differs from previous, which may be nil. It returns the version's
	// directory, and the pages that this replaces. The caller waits for the objects.
	Save(objects *record.Objects, previous Directory) (Directory, []record.Ref)

	// NeedsCompaction reports whether Edit.Compact would do anything.
	NeedsCompaction(Urge) bool
	// NeedsExpansion and NeedsExcision do the same for Edit.Expand and Edit.Excise.
	NeedsExpansion() bool
	NeedsExcision() bool
	// Hidden estimates the bytes of garbage that newer entries hide, and the part for which routine compaction is due.
	Hidden() (all, overdue int64)
	// ForgetDamage lets compaction try again where it has met damage.
	ForgetDamage()
	// Backlogs yields the partitions that are ready for write-back, in key order.
	Backlogs() iter.Seq[Backlog]
	// Hold keeps the partition that has key in memory until release, for a caller that is about to read all of it.
	Hold(key []byte) (release func())
	// SomeEntries is one step of a walk over all entries, superseded and hidden ones too. It goes through as many as
	// one edit may rewrite, and returns where the next step starts, or nil. The first starts from nil.
	SomeEntries(from []byte, visit func(*Entry)) (next []byte, err error)
}

// Edit makes the next version. It ends with Finish or Discard; after an error only Discard is of use.
type Edit interface {
	// Add deletes the keys in ranges, then adds entries. Both are in key order, and do not overlap among themselves.
	// The ranges become range tombstones, at a cost that does not depend on what they hide.
	Add(entries iter.Seq[Entry], ranges []Range) error
	// ReplaceStale replaces Stale entries whose homes were put right. The new ones, in key order, inherit nothing.
	// Their partitions must not have changed since Backlogs named them.
	ReplaceStale(entries []Entry) error
	// Compact does one edit's share of compaction. Damage fails this edit, and later ones pass over it. They also pass
	// over the partitions that have range tombstones.
	Compact(Urge) error
	// Expand does one edit's share of replacing range tombstones by their effect. Damage is as for Compact.
	Expand() error
	// Excise does one edit's share of rewriting the partitions in which damage was met. It gives up for good the entries
	// that it cannot read: their keys then give ErrLost until they are written or deleted. Owned is the keys that
	// the index may have, and no others count as lost.
	Excise(owned Range) error
	// Cut makes a partition start at key, so that another index can share either side. No entry of the partition
	// that has key may be Direct or Stale.
	Cut(key []byte) error
	// Replace drops the entries of r, and shares what from has there, unless that is nil. Both must be cut at r's
	// bounds, and be the same kind of index on the same device.
	Replace(r Range, from Version) error

	// Above makes this an edit that leaves the entries of base where they are, and only puts others above them. Base is
	// this edit's version or an older one. It is the first call, and the only other is Add.
	Above(base Version)
	// Rebase makes the edit one of newest, a version that only edits Above this edit's own have led to. The result is as
	// if this edit had come first: whatever those added stays the newer. It is the last call before Finish.
	Rebase(newest Version) error

	// Objects returns the draft through which the edit writes.
	Objects() *record.Objects
	// Uncounted reports whether Expand or Excise has removed entries without a call of drop.
	Uncounted() bool
	// Finish returns the new version, once all of it is on the device, and the objects that only older ones need.
	Finish() (Version, []record.Ref, error)
	// Discard gives up the edit. The objects that it wrote are the caller's to delete.
	Discard()
}

// Urge is how much compaction is wanted. Each level includes those before it.
type Urge uint8

// The levels.
const (
	// Routine does what pays for itself while writes go on.
	Routine Urge = iota
	// Reclaim also drops the superseded entries that hide garbage worth the cost.
	Reclaim
	// Idle also does what makes reads noticeably faster.
	Idle
	// FoldAll leaves no superseded entry counted as live.
	FoldAll
	// Rewrite makes the index as small, and as quick to read, as it can be.
	Rewrite
)

// Backlog describes a partition that has Stale entries.
type Backlog struct {
	Range
	Stale, Keys int
	// Changed is the number of the oldest version known to have all of the partition's entries.
	Changed uint64
}
