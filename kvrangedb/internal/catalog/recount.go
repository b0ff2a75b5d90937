package catalog

import (
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Overcounts reports whether the ledger and HomeBytes still count entries that the index has dropped unread. That
// delays collection and does no other harm, until a recount puts it right.
func (c *Catalog) Overcounts() bool {
	c.AssertInside()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.uncounted > 0
}

// Recount compares the ledger with the index, both as they were when it began.
type Recount struct {
	// The ledger then, less the entries that were counted since.
	excess    ledger.Ledger
	homeBytes int64
	totals    pack.Totals
	uncounted int
	adoptions uint64

	state  *readstate.State
	stripe readstate.Stripe
}

// BeginRecount starts a recount of the newest version, which stays pinned until Release.
func (c *Catalog) BeginRecount() *Recount {
	c.AssertInside()
	c.mu.Lock()
	defer c.mu.Unlock()
	r := &Recount{homeBytes: c.homeBytes, totals: c.totals, uncounted: c.uncounted, adoptions: c.family.Adoptions}
	r.stripe = readstate.NextStripe()
	r.state = c.config.States.Pin(r.stripe)
	const neverJoin = -1
	for s := range c.ledger.All() {
		r.excess.Add(s, neverJoin)
	}
	return r
}

// Index returns that version.
func (r *Recount) Index() index.Version { return r.state.Index }

// Release unpins it.
func (r *Recount) Release() { r.state.Unpin(r.stripe) }

// Count must be called once with each entry of that version, superseded and hidden ones too.
func (r *Recount) Count(e *index.Entry) {
	l := values.Locate(e)
	r.totals.Add(l.Totals(e.Key), -1)
	switch l.Place {
	case pack.Nowhere, pack.InIndex:
	case pack.AtHome:
		r.homeBytes -= int64(l.Length)
	case pack.InPack:
		r.excess.AddLive(l.ID, -int64(l.Length))
	}
}

// FinishRecount takes what was counted in excess off the ledger. The changes since the recount began have only added to
// and taken from the same figures, so their order does not matter. A merge may have brought back a stretch with other
// figures: the recount is then void, and another is due.
func (c *Catalog) FinishRecount(r *Recount) {
	c.AssertInside()
	c.mu.Lock()
	defer c.unlock()
	if r.adoptions != c.family.Adoptions {
		return
	}
	for s := range r.excess.All() {
		if s.Live != 0 {
			c.ledger.AddLive(s.First, -s.Live)
		}
	}
	c.homeBytes -= r.homeBytes
	c.totals.Add(r.totals, -1)
	c.uncounted -= r.uncounted
	c.dirty = true
}
