package gc

import (
	"errors"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
)

// recount is a walk over one pinned version of the index, a step at a time, that makes the ledger exact.
type recount struct {
	*catalog.Recount
	next []byte
}

// Recount takes a step of putting right a ledger that overcounts, and reports whether there may be more to do.
// On a device that is nearly full it goes to the end, since its pin keeps replaced objects from being freed.
func (c *Collector) Recount() (more bool, err error) {
	cat := c.config.Catalog
	if c.recount == nil {
		// Excision would leave more to recount.
		if !cat.Overcounts() || cat.Index().NeedsExcision() {
			return false, nil
		}
		c.recount = &recount{Recount: cat.BeginRecount()}
	}
	r := c.recount
	for {
		r.next, err = r.Index().SomeEntries(r.next, r.Count)
		if err != nil || r.next == nil {
			break
		}
		if !c.config.Tight() {
			return true, nil
		}
	}
	r.Release()
	c.recount = nil
	switch {
	case err == nil:
		cat.FinishRecount(r.Recount)
	case errors.Is(err, index.ErrNewDamage), storeerr.IsDamage(err) && r.Index() != cat.Index():
		// It starts again, on a version that has been rid of the damage.
	default:
		return false, err
	}
	return true, nil
}
