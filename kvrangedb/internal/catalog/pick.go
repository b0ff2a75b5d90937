package catalog

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Pick is the moment that a job works from, while flushes go on.
//
// Those only put layers above the picked index, and the job's change is installed under them. So the change counts as
// made at the pick: it is newer than all that the job saw, and older than every commit that was still in a table. A
// pointer that the job moves cannot overtake a write, whether that was flushed meanwhile or not.
//
// What a job does to the device itself, it must therefore decide from the pick alone, and never from a newer state.
type Pick struct {
	// State is not pinned. Its index is safe to read, and its tables are not.
	State *readstate.State
	// LogStart is the first log record that its index does not have.
	LogStart uint64

	catalog *Catalog
	// The job writes its packs after this position in the device's journal.
	since device.Position
	// installed is under the catalog's mu.
	installed bool
}

// Pick starts a piece of a job. It waits for a flush that is under way. The job has one pick at a time, until Release,
// and makes no other change of the index meanwhile.
func (c *Catalog) Pick() *Pick { return c.pickAnd(func() {}) }

// PickGarbage is Pick, and also returns the stretches that have garbage at that moment.
func (c *Catalog) PickGarbage() (pick *Pick, stretches []ledger.Stretch) {
	pick = c.pickAnd(func() {
		for s := range c.ledger.All() {
			if s.Garbage() > 0 {
				stretches = append(stretches, s)
			}
		}
	})
	return pick, stretches
}

func (c *Catalog) pickAnd(look func()) *Pick {
	c.AssertInside()
	defer c.interlude()
	c.editing.Lock()
	defer c.editing.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	invariants.Assert(c.pick == nil, "a job has one pick at a time")
	c.pick = &Pick{State: c.config.States.Current(), LogStart: c.logStart, catalog: c, since: c.leftovers.commits}
	look()
	return c.pick
}

func (c *Catalog) interlude() {
	if c.config.Interlude != nil && c.flushes.TryLock() {
		defer c.flushes.Unlock()
		c.config.Interlude()
	}
}

// Release ends the pick.
func (p *Pick) Release() {
	c := p.catalog
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pick = nil
}

// pickedIndex returns the version that a job may yet change, or nil.
func (c *Catalog) pickedIndex() index.Version {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pick == nil || c.pick.installed {
		return nil
	}
	return c.pick.State.Index
}

// Apply has fill make a change of the picked index, and installs it. Flushes wait only for the second. After an error
// nothing has changed, and after none the pick takes no other change.
func (p *Pick) Apply(fill func(*Change) error) error {
	c := p.catalog
	invariants.Assert(!p.installed, "a pick takes one change")
	change := c.begin(p.State.Index)
	err := fill(change)
	if err == nil {
		err = change.Objects().Wait()
	}
	if err != nil {
		return c.end(change, err)
	}
	c.interlude()
	c.editing.Lock()
	defer c.editing.Unlock()
	if err := c.end(change, change.Rebase(c.Index())); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p.installed = true
	return nil
}

// ApplyAroundDamage is Apply for a change that only adds to the index. It calls fill again for each damaged partition
// that it learns of.
func (p *Pick) ApplyAroundDamage(fill func(*Change) error) error {
	return aroundDamage(func() error { return p.Apply(fill) })
}
