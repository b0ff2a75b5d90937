package shared

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// FamilyConfig is what a family is made with.
type FamilyConfig struct {
	Device  device.Device
	Store   uint32
	Objects *record.Objects
	Index   index.Index
	Clock   clock.Clock
	// ReplicaHold is the longest that garbage is kept for a replica.
	ReplicaHold time.Duration
}

// Family reads who else uses a store's records: its replicas, and the stores related to it by splits, merges and
// checkpoints. It is the store's [catalog.Sharing].
type Family struct {
	config FamilyConfig
	// The objects that the relatives' indexes had when they were last read. They are used inside the catalog.
	references index.References
}

var _ catalog.Sharing = (*Family)(nil)

// NewFamily returns the family of a store.
func NewFamily(config FamilyConfig) *Family { return &Family{config: config} }

// NoSuchName returns the error for a name that no store has.
func NoSuchName(name string) error {
	return fmt.Errorf("%w: there is none named %q; it may have been merged or dropped", device.ErrNoStore, name)
}

// each reads the newest manifest of this store, and of every store related to it, however remotely.
func (f *Family) each(visit func(store uint32, m *manifest.Manifest) error) error {
	for queue, i := []uint32{f.config.Store}, 0; i < len(queue); i++ {
		_, m, err := manifest.Newest(f.config.Device, f.config.Objects, queue[i])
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

// StoreInfo describes one of the stores.
type StoreInfo struct {
	Name       string
	Keys       index.Range
	Checkpoint bool
}

// List returns the stores that exist, this one included, by name. Any goroutine may call it.
func (f *Family) List() ([]StoreInfo, error) {
	var stores []StoreInfo
	err := f.each(func(store uint32, m *manifest.Manifest) error {
		super, err := manifest.LoadSuper(f.config.Device, store)
		if m.Exists() {
			stores = append(stores, StoreInfo{super.Name, m.Keys(), m.Checkpoint})
		}
		return err
	})
	slices.SortFunc(stores, func(a, b StoreInfo) int { return strings.Compare(a.Name, b.Name) })
	return stores, err
}

// ReplicasNeed implements catalog.Sharing.
func (f *Family) ReplicasNeed() (func(droppedIn record.ID, droppedAt time.Time) bool, error) {
	now := f.config.Clock.Now()
	oldest, pinned, err := lease.OldestPin(f.config.Device, f.config.Store, now)
	return func(droppedIn record.ID, droppedAt time.Time) bool {
		return pinned && oldest.Compare(droppedIn) < 0 && now.Sub(droppedAt) < f.config.ReplicaHold
	}, err
}

var errFamilyChanged = errors.New("a related store was split or merged meanwhile")

// A relative's writer may delete pages while they are being read, so the family is read up to this often.
const familyReads = 4

// FamilyRecords implements catalog.Sharing.
func (f *Family) FamilyRecords() (set record.ExtentSet, err error) {
	for range familyReads {
		set, err = f.readRecords()
		if !errors.Is(err, record.ErrMissing) && !errors.Is(err, errFamilyChanged) {
			break
		}
	}
	return set, err
}

func (f *Family) readRecords() (record.ExtentSet, error) {
	var extents []record.Extent
	adoptions, references := map[uint32]uint64{}, index.References{}
	err := f.each(func(store uint32, m *manifest.Manifest) error {
		adoptions[store], extents = m.Adoptions, append(extents, m.Trash...)
		found, err := f.config.Index.References(m.Directory, f.references)
		if err != nil {
			return err
		}
		maps.Copy(references, found)
		stretches, err := ledger.Load(f.config.Objects.Peeking(), m.Ledger)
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
	f.references = references
	for _, refs := range references {
		extents = append(extents, f.config.Objects.Extents(refs...)...)
	}
	// Records could have passed from a store that was read late to one that was read early.
	return record.NewExtentSet(extents), f.each(func(store uint32, m *manifest.Manifest) error {
		if m.Adoptions != adoptions[store] {
			return errFamilyChanged
		}
		return nil
	})
}
