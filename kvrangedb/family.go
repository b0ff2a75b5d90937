package kvrangedb

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// mayShare reports whether a relative may refer to a record of this store's.
func (db *DB) mayShare(id record.ID) bool {
	f := &db.work.family
	return len(f.Relatives) > 0 && (id.Store != db.store || !f.Private.Precedes(id))
}

// eachRelative reads the newest manifest of this store, and of every store related to it, however remotely.
func (db *DB) eachRelative(visit func(store uint32, m *manifest.Manifest) error) error {
	for queue, i := []uint32{db.store}, 0; i < len(queue); i++ {
		_, m, err := manifest.Newest(db.dev, db.objects, queue[i])
		if err == nil {
			err = visit(queue[i], m)
		}
		if err != nil {
			return fmt.Errorf("related store %d: %w", queue[i], err)
		}
		for _, store := range m.Relatives {
			if !slices.Contains(queue, store) {
				queue = append(queue, store)
			}
		}
	}
	return nil
}

// extentSet is ordered, and its extents do not touch.
type extentSet []record.Extent

func newExtentSet(extents []record.Extent) (set extentSet) {
	slices.SortFunc(extents, func(a, b record.Extent) int { return a.First.Compare(b.First) })
	for _, e := range extents {
		if n := len(set) - 1; n >= 0 && set[n].Contains(e.First) {
			set[n].Count = max(set[n].Count, uint32(e.End().Number-set[n].First.Number))
		} else {
			set = append(set, e)
		}
	}
	return set
}

func (s extentSet) contains(id record.ID) bool {
	i := sort.Search(len(s), func(i int) bool { return s[i].First.Compare(id) > 0 })
	return i > 0 && s[i-1].Contains(id)
}

var errFamilyChanged = errors.New("a related store was split or merged meanwhile")

// familyRecords returns what the stores of the family, this one included, have not released.
func (db *DB) familyRecords() (set extentSet, err error) {
	// A relative's writer may delete pages while they are being read.
	for range 4 {
		if set, err = db.readFamilyRecords(); !errors.Is(err, record.ErrMissing) && !errors.Is(err, errFamilyChanged) {
			break
		}
	}
	return set, err
}

func (db *DB) readFamilyRecords() (extentSet, error) {
	var extents []record.Extent
	adoptions, layers := map[uint32]uint64{}, lsm.References{}
	err := db.eachRelative(func(store uint32, m *manifest.Manifest) error {
		adoptions[store], extents = m.Adoptions, append(extents, m.Trash...)
		refs, err := db.index.References(m.Directory, db.work.familyLayers)
		if err != nil {
			return err
		}
		maps.Copy(layers, refs)
		stretches, err := ledger.Load(db.objects, m.Ledger)
		if err != nil {
			return err
		}
		for s := range stretches.All() {
			extents = append(extents, s.Extent)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	db.work.familyLayers = layers
	for _, refs := range layers {
		for _, ref := range refs {
			extents = append(extents, db.objects.Extent(ref))
		}
	}
	// Records could have passed from a store that was read late to one that was read early.
	return newExtentSet(extents), db.eachRelative(func(store uint32, m *manifest.Manifest) error {
		if m.Adoptions != adoptions[store] {
			return errFamilyChanged
		}
		return nil
	})
}

// StoreInfo describes one of the stores on a device.
type StoreInfo struct {
	// Name is what [Options.Name] opens it by.
	Name string
	// Keys is the keys that it may hold.
	Keys       KeyRange
	Checkpoint bool
}

// Family lists, by name, this store and all that are related to it through splits, merges and checkpoints.
func (db *DB) Family() ([]StoreInfo, error) {
	if db.closed.Load() {
		return nil, ErrClosed
	}
	var stores []StoreInfo
	err := db.eachRelative(func(store uint32, m *manifest.Manifest) error {
		super, err := manifest.LoadSuper(db.dev, store)
		if exists(m) {
			stores = append(stores, StoreInfo{super.Name, KeyRange{m.Start, m.End}, m.Frozen})
		}
		return err
	})
	if err != nil {
		return nil, db.orClosed(err)
	}
	slices.SortFunc(stores, func(a, b StoreInfo) int { return strings.Compare(a.Name, b.Name) })
	return stores, nil
}

// exists reports whether m is the manifest of a store that users can see. Until a handover is decided, both of its
// stores are as they were before it.
func exists(m *manifest.Manifest) bool {
	return !m.Retired && (m.Pending.Epoch == 0 || !m.Pending.Born)
}

func (db *DB) checkExists(m *manifest.Manifest) error {
	if !exists(m) {
		return db.noSuchName()
	}
	return nil
}

func (db *DB) noSuchName() error {
	return fmt.Errorf("%w: there is none named %q; it may have been merged or dropped", ErrNoStore, db.opts.Name)
}
