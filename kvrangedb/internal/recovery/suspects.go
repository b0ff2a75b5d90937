package recovery

import (
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// suspects returns, in order, the records from first on that may be lost, and the store's manifests and hints.
//
// A pack's or an object's key tells whether it is lost. A home's does not, and only its stamp can. But the home of a
// key that the index has as Direct was written by a commit that was kept, and is changed only after the index has
// ceased to say so. So the index vouches for nearly all homes, and they need not be read.
func (s *Sweeper) suspects(ends manifest.EpochEnds, first record.ID) (suspects []record.ID, err error) {
	kinds := []record.Kind{record.Log, record.Cold, record.Object, record.Object.Copy()}
	if !s.config.Shared {
		kinds = append(kinds, record.Home, record.Manifest, record.Manifest.Copy(), record.Hint, record.Hint.Copy())
	}
	prefixes := make([]device.Prefix, len(kinds))
	for i, kind := range kinds {
		prefixes[i] = record.Prefix(kind, s.config.Values.Store)
	}
	vouched, err := s.directHomes()
	if err != nil {
		return nil, err
	}
	isSuspect := func(id record.ID) bool {
		switch id.Kind.Original() {
		case record.Home:
			return !vouched.contains(id)
		case record.Manifest, record.Hint:
			return true
		}
		return ends.LostRecord(id)
	}
	err = device.ListMany(s.config.Values.Device, prefixes, func(key []byte) error {
		if s.config.States.Closed() {
			return device.ErrClosed
		}
		if id, ok := record.ParseKey(key); ok && id.Compare(first) >= 0 && isSuspect(id) {
			suspects = append(suspects, id)
		}
		return nil
	})
	slices.SortFunc(suspects, record.ID.Compare)
	return slices.Compact(suspects), err
}

// homeSet is the hashes of homes, in order.
type homeSet []homeHash

type homeHash [3]uint32

func hashOf(id record.ID) homeHash {
	return homeHash{id.Epoch, uint32(id.Number >> 32), uint32(id.Number)}
}

func (h homeHash) compare(other homeHash) int { return slices.Compare(h[:], other[:]) }

func (s homeSet) contains(id record.ID) bool {
	_, found := slices.BinarySearchFunc(s, hashOf(id), homeHash.compare)
	return found
}

// directHomes returns the homes of the index's Direct keys, but for those that damage hides.
func (s *Sweeper) directHomes() (homeSet, error) {
	stripe := readstate.NextStripe()
	state := s.config.States.Pin(stripe)
	defer state.Unpin(stripe)
	direct := state.Index.Stats().DirectEntries
	if direct == 0 {
		return nil, nil
	}
	set := make(homeSet, 0, direct)
	scanner := state.Index.Scan(index.Range{}, nil, nil)
	for from := []byte{}; from != nil; from = state.Index.NextBoundary(from) {
		for e := scanner.Seek(from, index.Forward); e != nil; e = scanner.Step() {
			if s.config.States.Closed() {
				return nil, device.ErrClosed
			}
			if e.Flags&index.Direct != 0 {
				set = append(set, hashOf(s.config.Values.HomeID(e.Key)))
			}
			from = e.Key
		}
		err := scanner.Err()
		if err == nil {
			break
		}
		if !storeerr.IsDamage(err) {
			return nil, s.config.States.OrClosed(err)
		}
	}
	slices.SortFunc(set, homeHash.compare)
	return set, nil
}
