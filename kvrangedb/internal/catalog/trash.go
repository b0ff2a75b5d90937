package catalog

import (
	"math"
	"slices"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// Sharing knows who else may need the records of a shared store. It is called by jobs.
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
	// bytes is about what they take, or 0 if that is not known.
	bytes int64
	stage stage
	// listed is set once a manifest has been begun that has them at this stage.
	listed bool
	// going is set while EmptyTrash decides on them, or deletes them.
	going bool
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

// discard needs mu, as do all the unexported methods that follow.
func (c *Catalog) discard(extent record.Extent, bytes int64, diedAt uint64) {
	c.dirty = true
	if n := len(c.trash); n > 0 {
		last := &c.trash[n-1]
		alike := last.stage == dropped && !last.listed && last.diedAt == diedAt
		if alike && last.End() == extent.First && last.Count < math.MaxInt32-extent.Count {
			last.Count += extent.Count
			last.bytes += bytes
			return
		}
	}
	c.trash = append(c.trash, trash{Extent: extent, bytes: bytes, diedAt: diedAt})
}

func (c *Catalog) discardObjects(refs []record.Ref, diedAt uint64) {
	var copies []trash
	for _, ref := range slices.DeleteFunc(refs, record.Ref.IsZero) {
		for _, extent := range c.config.Objects.Extents(ref) {
			copies = append(copies, trash{Extent: extent, bytes: int64(ref.Size)})
		}
	}
	slices.SortFunc(copies, func(a, b trash) int { return a.First.Compare(b.First) })
	for _, t := range copies {
		c.discard(t.Extent, t.bytes, diedAt)
		c.holdsObjects = true
	}
}

// discardUnused discards what a step wrote before it failed. No manifest ever needed that, so it can go at once: it
// may have taken the room that the next manifest needs.
func (c *Catalog) discardUnused(extents []record.Extent) {
	for _, extent := range extents {
		if extent.Count > 0 {
			c.trash, c.dirty = append(c.trash, trash{Extent: extent, stage: held}), true
		}
	}
}

// loadTrash takes a manifest's trash as ready to go: the device may be too full for another manifest until it has.
func (c *Catalog) loadTrash(head record.ID, m *manifest.Manifest) {
	c.trash = nil
	for _, extent := range slices.Concat(m.Trash, m.Unfinished) {
		c.trash = append(c.trash, trash{Extent: extent, listed: true})
	}
	for _, extent := range m.Released {
		c.trash = append(c.trash, trash{Extent: extent, stage: released, listed: true})
	}
	c.trashIsDurable(head)
}

// listTrash returns the trash as a manifest has it.
func (c *Catalog) listTrash() (needed, releasedTrash []record.Extent) {
	for i := range c.trash {
		t := &c.trash[i]
		if t.listed = true; t.stage < released {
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
		switch t := &c.trash[i]; {
		case t.listed && t.stage == dropped:
			t.stage, t.droppedIn, t.droppedAt = held, head, now
		case t.listed && t.stage == released:
			t.stage = disowned
		}
	}
}

func (c *Catalog) hasReleased() bool {
	return slices.ContainsFunc(c.trash, func(t trash) bool { return t.stage == released })
}

// HasTrash reports whether any records wait to be deleted. Any goroutine may ask.
func (c *Catalog) HasTrash() bool {
	return c.holds(func() bool { return len(c.trash) > 0 })
}
