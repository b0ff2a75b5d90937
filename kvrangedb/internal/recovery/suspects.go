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
// A pack's or an object's key tells whether it is lost. A home's does not, and only its stamp can.
func (s *Sweeper) suspects(ends manifest.EpochEnds, from device.Position, first record.ID) (suspects []record.ID, err error) {
	kinds := []record.Kind{record.Log, record.Cold, record.Object, record.Object.Copy()}
	if !s.config.Shared {
		kinds = append(kinds, record.Home, record.Manifest, record.Manifest.Copy(), record.Hint, record.Hint.Copy())
	}
	isSuspect := func(id record.ID) bool {
		switch id.Kind.Original() {
		case record.Home, record.Manifest, record.Hint:
			return true
		}
		return ends.LostRecord(id)
	}
	err = s.list(kinds, from, func(id record.ID) {
		if id.Compare(first) >= 0 && isSuspect(id) {
			suspects = append(suspects, id)
		}
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(suspects, record.ID.Compare)
	return s.withoutDirectHomes(slices.Compact(suspects))
}

// list visits the store's records of some kinds. It may leave out those from before a position.
func (s *Sweeper) list(kinds []record.Kind, from device.Position, visit func(record.ID)) error {
	store := s.config.Values.Store
	visitKey := func(key []byte) error {
		if s.config.States.Closed() {
			return device.ErrClosed
		}
		if id, ok := record.ParseKey(key); ok && id.Store == store && slices.Contains(kinds, id.Kind) {
			visit(id)
		}
		return nil
	}
	if s.config.Journal != nil && from != "" {
		return s.config.Journal.ListSince(from, visitKey)
	}
	prefixes := make([]device.Prefix, len(kinds))
	for i, kind := range kinds {
		prefixes[i] = record.Prefix(kind, store)
	}
	return device.ListMany(s.config.Values.Device, prefixes, visitKey)
}

// Reading a home costs about as much as going through this many entries of the index.
const entriesPerHome = 64

// withoutDirectHomes clears the homes that the index vouches for, unless reading them all is cheaper. The home of a
// Direct key was written by a commit that was kept, and is changed only after the index has ceased to say so.
func (s *Sweeper) withoutDirectHomes(suspects []record.ID) ([]record.ID, error) {
	stripe := readstate.NextStripe()
	state := s.config.States.Pin(stripe)
	defer state.Unpin(stripe)
	if stats := state.Index.Stats(); min(int64(len(suspects)), stats.DirectEntries)*entriesPerHome <= stats.Entries {
		return suspects, nil
	}
	cleared := make([]bool, len(suspects))
	err := s.eachDirectKey(state.Index, func(key []byte) {
		if i, found := slices.BinarySearchFunc(suspects, s.config.Values.HomeID(key), record.ID.Compare); found {
			cleared[i] = true
		}
	})
	left := suspects[:0]
	for i, id := range suspects {
		if !cleared[i] {
			left = append(left, id)
		}
	}
	return left, s.config.States.OrClosed(err)
}

// eachDirectKey passes over the keys that damage hides.
func (s *Sweeper) eachDirectKey(version index.Version, visit func(key []byte)) error {
	scanner := version.Scan(index.Range{}, nil, nil)
	for from := []byte{}; from != nil; from = version.NextBoundary(from) {
		for e := scanner.Seek(from, index.Forward); e != nil; e = scanner.Step() {
			if s.config.States.Closed() {
				return device.ErrClosed
			}
			if e.Flags&index.Direct != 0 {
				visit(e.Key)
			}
			from = e.Key
		}
		if err := scanner.Err(); !storeerr.IsDamage(err) {
			return err
		}
	}
	return nil
}
