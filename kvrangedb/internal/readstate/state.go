package readstate

import (
	"fmt"

	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// State is all that a reader needs. Once published it is read-only, and only its first table changes.
type State struct {
	// Tables is the active table, then the immutable ones, newest first.
	Tables []*logtable.Table
	Index  index.Version
	// The index has the homes of this epoch up to LastTicket, and refers to none of its cold packs or objects from
	// these ends on.
	LastTicket, ColdEnd, ObjectEnd uint64
	// Ends is where the epochs that crashed ended, until they are swept.
	Ends manifest.EpochEnds
	// Bounds is the keys that the store may hold. Only a split narrows them.
	Bounds index.Range
	// Manifest is the one that a read-only store has its index from. For a replica, Tail is where the log after it starts.
	Manifest, Tail record.ID

	origin  record.Origin
	readers *tenancy
}

// Unpin gives up a pin.
func (s *State) Unpin(stripe Stripe) {
	left := s.readers.pins[stripe].Add(-1)
	invariants.Assert(left >= 0, "a state is unpinned once for each pin")
}

// Immutable returns the tables that wait for their flush, newest first.
func (s *State) Immutable() []*logtable.Table { return s.Tables[1:] }

// MayRead reports whether a reader of s can need record id, which index versions from diedAt on do not.
func (s *State) MayRead(id record.ID, diedAt uint64) bool {
	return s.Reach(record.Extent{First: id, Count: 1}, diedAt) > 0
}

// Reach is MayRead for consecutive records. It returns how many of them, from the first on, the reader can need.
func (s *State) Reach(records record.Extent, diedAt uint64) uint32 {
	first := records.First
	var end uint64
	switch {
	case s.Index.Number() >= diedAt:
		return 0
	case !s.origin.Wrote(first):
		return records.Count
	case first.Kind == record.Log:
		end = s.logEnd()
	case first.Kind == record.Cold:
		end = s.ColdEnd
	default:
		end = s.ObjectEnd
	}
	return uint32(min(uint64(records.Count), end-min(end, first.Number)))
}

// IndexHas reports whether the commit that made a home is in the state's index. If not, it is in a table, or newer
// than the state, or was lost in a crash.
func (s *State) IndexHas(home pack.Stamp) bool {
	if home.Epoch >= s.origin.Epoch {
		return home.Epoch == s.origin.Epoch && home.Ticket <= s.LastTicket
	}
	return !s.Ends.LostHome(home)
}

// Bounded reports whether there are keys that the store may not hold.
func (s *State) Bounded() bool { return s.Bounds.Start != nil || s.Bounds.End != nil }

// CheckOwns returns ErrKeyRange for a key outside the bounds.
func (s *State) CheckOwns(key []byte) error {
	if s.Bounded() && !s.Bounds.Contains(key) {
		return fmt.Errorf("%w: %q is not among the %v", storeerr.ErrKeyRange, key, s.Bounds)
	}
	return nil
}
