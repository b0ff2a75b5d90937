package shared

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// A split, a merge and a checkpoint each change two stores at once. The store that runs it opens the other, and then
//
//  1. writes a manifest that names the handover as undecided, and the other store as a relative;
//  2. gives the other store a manifest that is pending on the handover;
//  3. writes the manifest that commits it;
//  4. gives the other store a manifest that is pending no more, and forgets the handover.
//
// A new epoch aborts a handover that it finds undecided, and finishes step 4.

// Relative says which store to open beside this one, and what it must be.
type Relative struct {
	Name                 string
	MustExist, MustBeNew bool
	// The lease of the epoch OwnLease was taken by this store, and is ignored.
	OwnLease uint32
}

// HandoversConfig is what handovers are made with.
type HandoversConfig struct {
	Self   *Member
	Family *Family
	// Open opens another store of the device for writing, with no background work.
	Open func(Relative) (*Member, error)
}

// Handovers runs those of one store. It is safe for many goroutines. But for Finish, its methods are called outside
// the catalog.
type Handovers struct {
	self   *Member
	family *Family
	open   func(Relative) (*Member, error)
}

// NewHandovers returns them.
func NewHandovers(config HandoversConfig) *Handovers {
	return &Handovers{config.Self, config.Family, config.Open}
}

// Split moves the keys from key on into a new store.
func (h *Handovers) Split(key []byte, name string) error {
	return h.with(Relative{Name: name, MustBeNew: true}, func(child *Member) error {
		whole := h.self.keys()
		if !whole.Contains(key) || bytes.Equal(key, whole.Start) {
			return fmt.Errorf("%w: splitting at %q would leave one side no keys", storeerr.ErrKeyRange, key)
		}
		moved := index.Range{Start: key, End: whole.End}
		h.self.setBounds(index.Range{Start: whole.Start, End: key})
		return h.giveBirth(child, moved, func() error {
			if err := h.self.giveUp(moved); err != nil {
				return err
			}
			h.self.Catalog.ChangeFamily(func(f *manifest.Family) { f.End = key })
			return nil
		})
	})
}

// Checkpoint makes a read-only store that holds what this one does now.
func (h *Handovers) Checkpoint(name string) error {
	return h.with(Relative{Name: name, MustBeNew: true}, func(child *Member) error {
		child.Catalog.ChangeFamily(func(f *manifest.Family) { f.Checkpoint = true })
		return h.giveBirth(child, h.self.keys(), func() error { return nil })
	})
}

// giveBirth makes child a store with the keys of r. Change is what that does to this store.
func (h *Handovers) giveBirth(child *Member, r index.Range, change func() error) error {
	if err := h.self.offer(r); err != nil {
		return err
	}
	if err := h.announce(child); err != nil {
		return err
	}
	if err := child.adopt(h.self, r); err != nil {
		return err
	}
	child.Catalog.ChangeFamily(func(f *manifest.Family) { f.Start, f.End, f.Retired = r.Start, r.End, false })
	if err := h.makePending(child, true); err != nil {
		return err
	}
	if err := change(); err != nil {
		return err
	}
	return h.commit()
}

// Merge takes over the keys of a store whose range adjoins this one's.
func (h *Handovers) Merge(name string) error {
	return h.with(Relative{Name: name, MustExist: true}, func(other *Member) error {
		taken, both := other.keys(), h.self.keys()
		switch {
		case other.Catalog.Family().Checkpoint:
			return fmt.Errorf("%w: %q is a checkpoint", device.ErrReadOnly, name)
		case both.End != nil && bytes.Equal(both.End, taken.Start):
			both.End = taken.End
		case both.Start != nil && bytes.Equal(both.Start, taken.End):
			both.Start = taken.Start
		default:
			return fmt.Errorf("%w: the keys of %q do not adjoin this store's", storeerr.ErrKeyRange, name)
		}
		return h.absorb(other, taken, both)
	})
}

// absorb takes the keys of other, and leaves this store with both.
func (h *Handovers) absorb(other *Member, taken, both index.Range) error {
	// Both stores may have given up a stretch that superseded entries still name, and the other may bring it back.
	// A range delete from before this store's last split must also be spent before it has those keys again.
	if err := errors.Join(h.self.foldAll(), other.foldAll()); err != nil {
		return err
	}
	other.DropDeadStretches()
	if err := other.offer(taken); err != nil {
		return err
	}
	if err := h.announce(other); err != nil {
		return err
	}
	if err := h.makePending(other, false); err != nil {
		return err
	}
	if err := h.self.adopt(other, taken); err != nil {
		return err
	}
	h.self.Catalog.ChangeFamily(func(f *manifest.Family) { f.Start, f.End = both.Start, both.End })
	return h.commit()
}

// DropCheckpoint deletes a checkpoint, and the records that it alone had.
func (h *Handovers) DropCheckpoint(name string) error {
	return h.with(Relative{Name: name, MustExist: true}, func(other *Member) error {
		if !other.Catalog.Family().Checkpoint {
			return fmt.Errorf("%w: %q is not a checkpoint", storeerr.ErrOptions, name)
		}
		if err := other.Catalog.Apply(func(c *catalog.Change) error { return c.Replace(index.Range{}, nil) }); err != nil {
			return err
		}
		other.DropDeadStretches()
		other.Catalog.ChangeFamily(func(f *manifest.Family) { f.Retired = true })
		return other.Catalog.Persist()
	})
}

// with opens a relative, and runs change inside the catalogs of both stores.
func (h *Handovers) with(relative Relative, change func(other *Member) error) error {
	if manifest.StoreNumber(relative.Name) == h.self.Origin.Store {
		return fmt.Errorf("%w: the name %q is this store's, or too like it", storeerr.ErrOptions, relative.Name)
	}
	cat := h.self.Catalog
	return cat.Do(func() error {
		// A store that was opened on a full device may still have its format to raise.
		if err := cat.BeginEpoch(); err != nil {
			return err
		}
		if err := h.Finish(); err != nil {
			return err
		}
		if last := cat.Family().Handover; last.Outcome != manifest.NoHandover {
			return fmt.Errorf("%w: the last split or merge is waiting for store %q", device.ErrLocked, last.Other)
		}
		other, err := h.open(relative)
		if err != nil {
			return fmt.Errorf("store %q: %w", relative.Name, err)
		}
		err = other.Sweep()
		if err == nil {
			err = other.Catalog.Do(func() error { return change(other) })
		}
		outcome := cat.Family().Handover.Outcome
		if outcome == manifest.Undecided {
			cat.ChangeFamily(func(f *manifest.Family) { f.Handover.Outcome = manifest.Aborted })
		}
		// Keys that a merge adds take no write until it is durable: a crash could still give them back.
		if outcome != manifest.Committed {
			h.self.setBounds(h.self.keys())
		}
		return errors.Join(err, other.Close(), h.Finish())
	})
}

// announce is step 1.
func (h *Handovers) announce(other *Member) error {
	h.self.Catalog.ChangeFamily(func(f *manifest.Family) {
		f.Relate(other.Origin.Store)
		f.Handover = manifest.Handover{Outcome: manifest.Undecided, Other: other.Name, Epoch: other.Origin.Epoch}
	})
	return h.self.Catalog.WriteManifest()
}

// makePending is step 2. The other store exists only if the handover commits, when it is born, or else only if not.
func (h *Handovers) makePending(other *Member, born bool) error {
	other.Catalog.ChangeFamily(func(f *manifest.Family) {
		f.Relate(h.self.Origin.Store)
		f.Pending = manifest.Pending{Epoch: other.Origin.Epoch, Born: born, Decider: h.self.Name}
	})
	return other.Catalog.WriteManifest()
}

// commit is step 3.
func (h *Handovers) commit() error {
	h.self.Catalog.ChangeFamily(func(f *manifest.Family) { f.Handover.Outcome = manifest.Committed })
	return h.self.Catalog.WriteManifest()
}

// Finish is step 4, if one is due. It runs inside the catalog.
func (h *Handovers) Finish() error {
	cat := h.self.Catalog
	last := cat.Family().Handover
	if last.Outcome == manifest.NoHandover {
		return nil
	}
	if err := cat.WriteManifestIfBehind(); err != nil {
		return err
	}
	h.self.setBounds(h.self.keys())
	told, err := h.tell(last)
	if err != nil {
		return fmt.Errorf("finish the handover with store %q: %w", last.Other, err)
	}
	if !told {
		return nil
	}
	cat.ChangeFamily(func(f *manifest.Family) { f.Handover = manifest.Handover{} })
	return cat.Persist()
}

// tell sees to it that the other store of a handover is pending no more.
func (h *Handovers) tell(last manifest.Handover) (told bool, err error) {
	c := &h.family.config
	pending, err := manifest.IsPending(c.Device, c.Objects, manifest.StoreNumber(last.Other), last.Epoch)
	if !pending {
		return true, err
	}
	// Opening applies the outcome.
	other, err := h.open(Relative{Name: last.Other, OwnLease: last.Epoch})
	if errors.Is(err, device.ErrLocked) {
		return false, nil // someone else is doing that, and a later call will see it done
	} else if err != nil {
		return false, err
	}
	return true, errors.Join(other.Sweep(), other.Close())
}

// SweepRetired finishes the work of the relatives that crashed as they ceased to exist, since no one will open them.
func (h *Handovers) SweepRetired() error {
	return h.self.Catalog.Do(func() error {
		if len(h.self.Catalog.Family().Relatives) == 0 {
			return nil
		}
		return h.family.each(h.sweepIfRetired)
	})
}

func (h *Handovers) sweepIfRetired(store uint32, m *manifest.Manifest) error {
	leftNothing := m.Clean && len(m.Ends) == 0 && len(m.Released) == 0
	if !m.Retired || leftNothing {
		return nil
	}
	super, err := manifest.LoadSuper(h.family.config.Device, store)
	if err != nil {
		return err
	}
	retired, err := h.open(Relative{Name: super.Name, MustBeNew: true})
	if errors.Is(err, storeerr.ErrNotEmpty) {
		return nil // the name is in use again
	} else if err != nil {
		return err
	}
	return errors.Join(retired.Sweep(), retired.Close())
}
