package catalog

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
)

// Remains is what collection leaves of a stretch.
type Remains struct {
	First record.ID
	// Emptied is its packs that the index no longer points into.
	Emptied []Packs
	// Stored is as in [ledger.Stretch]. Gone is set if no record is left.
	Stored int64
	Gone   bool
}

// Packs is consecutive packs, and about how many bytes they take.
type Packs struct {
	record.Extent
	Bytes int64
}

// Collected puts the emptied packs of some stretches in the trash, and notes what is left.
func (c *Catalog) Collected(stretches []Remains) {
	c.AssertInside()
	c.mu.Lock()
	defer c.unlock()
	for _, s := range stretches {
		c.collected(s)
	}
}

func (c *Catalog) collected(s Remains) {
	for _, packs := range s.Emptied {
		c.discard(packs.Extent, packs.Bytes, c.Index().Number())
	}
	if s.Gone {
		c.ledger.Remove(s.First)
	} else {
		c.ledger.SetStored(s.First, s.Stored)
	}
	c.dirty = true
}

// DropDeadStretches discards, unread, the stretches that the index does not point into. It counts their packs.
func (c *Catalog) DropDeadStretches() (packs uint64) {
	c.AssertInside()
	c.mu.Lock()
	defer c.unlock()
	var dead []ledger.Stretch
	for s := range c.ledger.All() {
		if s.Live == 0 {
			dead = append(dead, s)
		}
	}
	for _, s := range dead {
		c.collected(Remains{First: s.First, Emptied: []Packs{{s.Extent, s.Stored}}, Gone: true})
		packs += uint64(s.Count)
	}
	return packs
}
