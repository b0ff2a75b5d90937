package catalog

import (
	"slices"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// EmptyTrash deletes the trash that nobody needs any more. Flushes and their manifests go on meanwhile, and those list
// the trash until it is gone.
func (c *Catalog) EmptyTrash() error {
	c.AssertInside()
	// The trash is taken before the readers are looked at, or one that needs it could come between the two.
	ripe := c.takeRipeTrash()
	if len(ripe) == 0 {
		c.heldBytes.Store(0)
		return nil
	}
	kept, err := c.deleteUnneeded(ripe)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.trash = append(kept, slices.DeleteFunc(c.trash, func(t trash) bool { return t.going })...)
	c.dirty = c.dirty || c.hasReleased()
	return err
}

// takeRipeTrash returns the trash that the durable manifest has no need of. No manifest changes its stage.
func (c *Catalog) takeRipeTrash() (ripe []trash) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.trash {
		if t := &c.trash[i]; t.stage == held || t.stage == disowned {
			ripe = append(ripe, *t)
			t.going = true
		}
	}
	return ripe
}

// deleteUnneeded returns what is left of ripe.
func (c *Catalog) deleteUnneeded(ripe []trash) (kept []trash, err error) {
	replicasNeed, err := c.replicasNeed()
	if err != nil {
		return ripe, err
	}
	var readers []*readstate.State
	if !c.config.States.Closed() {
		readers = c.config.States.OldReaders()
	}
	var inFamily record.ExtentSet
	var familyErr error
	if c.config.Sharing != nil && slices.ContainsFunc(ripe, func(t trash) bool { return t.stage == disowned }) {
		inFamily, familyErr = c.config.Sharing.FamilyRecords()
	}
	queue := record.NewQueue(c.config.Device)
	var heldBytes int64
	for _, t := range ripe {
		needed, rest := t.splitFor(readers)
		if needed.Count > 0 {
			kept, heldBytes = append(kept, needed), heldBytes+needed.bytes
		}
		switch {
		case rest.Count == 0:
		case rest.stage == disowned && familyErr == nil:
			deleteAllBut(queue, rest.Extent, inFamily)
		case rest.stage == disowned || replicasNeed(rest.droppedIn, rest.droppedAt):
			kept = append(kept, rest)
		case c.MayShare(rest.First):
			rest.stage, rest.listed = released, false
			kept = append(kept, rest)
		default:
			deleteAllBut(queue, rest.Extent, nil)
		}
	}
	c.heldBytes.Store(heldBytes)
	if err := queue.Wait(); err != nil {
		return ripe, err
	}
	return kept, familyErr
}

// splitFor cuts t into the records that one of the readers may need, and those that were written after its time.
func (t trash) splitFor(readers []*readstate.State) (needed, rest trash) {
	var count uint32
	for i := 0; i < len(readers) && t.stage == held; i++ {
		count = max(count, readers[i].Reach(t.Extent, t.diedAt))
	}
	needed, rest = t, t
	needed.Count, needed.bytes = count, int64(float64(t.bytes)*float64(count)/float64(max(1, t.Count)))
	rest.First, rest.Count, rest.bytes = t.First.Plus(uint64(count)), t.Count-count, t.bytes-needed.bytes
	return needed, rest
}

// replicasNeed returns a test of whether a replica may still read what a manifest was the first to drop, at a time.
func (c *Catalog) replicasNeed() (func(droppedIn record.ID, droppedAt time.Time) bool, error) {
	if c.config.Sharing == nil || c.family.Retired {
		return func(record.ID, time.Time) bool { return false }, nil
	}
	return c.config.Sharing.ReplicasNeed()
}

func deleteAllBut(queue *record.Queue, extent record.Extent, spared record.ExtentSet) {
	for i := range uint64(extent.Count) {
		if id := extent.First.Plus(i); !spared.Contains(id) {
			queue.Delete(id)
		}
	}
}
