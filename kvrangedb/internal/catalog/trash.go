package catalog

import (
	"math"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Sharing knows who else may need the records of a shared store. It is called inside Do.
type Sharing interface {
	// ReplicasNeed returns a test of whether a replica may still read what a manifest was the first to drop, at a time.
	ReplicasNeed() (func(droppedIn record.ID, droppedAt time.Time) bool, error)
	// FamilyRecords returns what the store and its relatives have not released.
	FamilyRecords() (record.ExtentSet, error)
}

// trash is records that nothing new refers to. They are deleted once a durable manifest agrees, and no reader is
// left that could need them.
type trash struct {
	record.Extent
	stage stage
	// The first index version that does not need them.
	diedAt uint64
	// The first durable manifest that does not need them, and when it was written.
	droppedIn record.ID
	droppedAt time.Time
}

// neverRead is the diedAt of records that no reader of this process ever needed.
const neverRead = 0

type stage uint8

const (
	// dropped is needed by the durable manifest, and held is not.
	dropped stage = iota
	held
	// Records that a relative may share have two more stages: released is needed by no reader of this store, and
	// disowned is known to the relatives to be so. Of the stores that shared a record, the last to disown it finds
	// that no other has it, and deletes it.
	released
	disowned
)

func (c *Catalog) discard(extent record.Extent, diedAt uint64) {
	c.dirty = true
	if n := len(c.trash); n > 0 {
		last := &c.trash[n-1]
		alike := last.stage == dropped && last.diedAt == diedAt
		if alike && last.End() == extent.First && last.Count < math.MaxInt32-extent.Count {
			last.Count += extent.Count
			return
		}
	}
	c.trash = append(c.trash, trash{Extent: extent, diedAt: diedAt})
}

func (c *Catalog) discardObjects(refs []record.Ref, diedAt uint64) {
	extents := c.config.Objects.Extents(slices.DeleteFunc(refs, record.Ref.IsZero)...)
	slices.SortFunc(extents, func(a, b record.Extent) int { return a.First.Compare(b.First) })
	for _, extent := range extents {
		c.discard(extent, diedAt)
		c.holdsObjects = true
	}
}

// discardUnused discards what a step wrote before it failed. No manifest ever had that, so it can go at once: it
// may have taken the room that the next manifest needs.
func (c *Catalog) discardUnused(from, to record.ID) {
	if to == from {
		return
	}
	count := uint32(to.Number - from.Number)
	c.dirty = true
	c.trash = append(c.trash, trash{Extent: record.Extent{First: from, Count: count}, stage: held})
	if from.Kind == record.Object { // any of them may have a second copy
		c.trash = append(c.trash, trash{Extent: record.Extent{First: from.Copy(), Count: count}, stage: held})
	}
}

// loadTrash takes a manifest's trash as ready to go: the device may be too full for another manifest until it has.
func (c *Catalog) loadTrash(head record.ID, m *manifest.Manifest) {
	c.trash = nil
	for _, extent := range m.Trash {
		c.trash = append(c.trash, trash{Extent: extent})
	}
	for _, extent := range m.Released {
		c.trash = append(c.trash, trash{Extent: extent, stage: released})
	}
	c.trashIsDurable(head)
}

// listTrash returns the trash as a manifest has it.
func (c *Catalog) listTrash() (needed, releasedTrash []record.Extent) {
	for _, t := range c.trash {
		if t.stage < released {
			needed = append(needed, t.Extent)
		} else {
			releasedTrash = append(releasedTrash, t.Extent)
		}
	}
	return needed, releasedTrash
}

// trashIsDurable moves the trash on, now that a manifest which lists it is durable.
func (c *Catalog) trashIsDurable(head record.ID) {
	now := c.config.Clock.Now()
	for i := range c.trash {
		switch t := &c.trash[i]; t.stage {
		case dropped:
			t.stage, t.droppedIn, t.droppedAt = held, head, now
		case released:
			t.stage = disowned
		}
	}
}

// HasTrash reports whether any records wait to be deleted.
func (c *Catalog) HasTrash() bool {
	c.AssertInside()
	return len(c.trash) > 0
}

// readersNeed returns a test of whether a reader, here or in a replica, may still need some trash.
func (c *Catalog) readersNeed() (func(trash) bool, error) {
	var readers []*readstate.State
	if !c.config.States.Closed() {
		readers = c.config.States.OldReaders()
	}
	replicasNeed := func(record.ID, time.Time) bool { return false }
	if c.config.Sharing != nil && !c.family.Retired {
		var err error
		replicasNeed, err = c.config.Sharing.ReplicasNeed()
		if err != nil {
			return nil, err
		}
	}
	return func(t trash) bool {
		mayRead := func(s *readstate.State) bool { return s.MayRead(t.First, t.diedAt) }
		return replicasNeed(t.droppedIn, t.droppedAt) || slices.ContainsFunc(readers, mayRead)
	}, nil
}

// EmptyTrash deletes the trash that nobody needs any more.
func (c *Catalog) EmptyTrash() error {
	if !c.HasTrash() {
		return nil
	}
	readersNeed, err := c.readersNeed()
	if err != nil {
		return err
	}
	var inFamily record.ExtentSet
	var familyErr error
	if c.config.Sharing != nil && slices.ContainsFunc(c.trash, func(t trash) bool { return t.stage == disowned }) {
		inFamily, familyErr = c.config.Sharing.FamilyRecords()
	}
	queue := record.NewQueue(c.config.Device)
	var kept []trash
	for _, t := range c.trash {
		switch {
		case t.stage == disowned && familyErr == nil:
			deleteAllBut(queue, t.Extent, inFamily)
		case t.stage != held || readersNeed(t):
			kept = append(kept, t)
		case c.MayShare(t.First):
			t.stage, c.dirty = released, true
			kept = append(kept, t)
		default:
			deleteAllBut(queue, t.Extent, nil)
		}
	}
	if err := queue.Wait(); err != nil {
		return err
	}
	c.trash = kept
	return familyErr
}

func deleteAllBut(queue *record.Queue, extent record.Extent, spared record.ExtentSet) {
	for i := range uint64(extent.Count) {
		if id := extent.First.Plus(i); !spared.Contains(id) {
			queue.Delete(id)
		}
	}
}
