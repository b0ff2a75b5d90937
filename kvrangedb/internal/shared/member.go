package shared

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/flush"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Member is a store that is open for writing, as a handover sees it. Its unexported methods run inside its catalog.
type Member struct {
	Name    string
	Origin  record.Origin
	Catalog *catalog.Catalog
	States  *readstate.States
	Flusher *flush.Flusher
	// Rotate makes the active table immutable, and DropDeadStretches frees the stretches that hold nothing live.
	Rotate            func()
	DropDeadStretches func() bool
	// Recount takes a step of making the ledger exact.
	Recount func() (more bool, err error)
	// Sweep and Close are called outside the catalog.
	Sweep, Close func() error
}

// keys returns the keys that the next manifest will give the store.
func (m *Member) keys() index.Range {
	family := m.Catalog.Family()
	return family.Keys()
}

// setBounds sets the keys that the store takes reads and writes of.
func (m *Member) setBounds(bounds index.Range) {
	m.States.Publish(func(s *readstate.State) { s.Bounds = bounds })
}

func (m *Member) flushAll() error {
	m.Rotate()
	_, err := m.Flusher.FlushImmutable()
	return err
}

// foldAll leaves the index with no superseded entry, and the ledger exact.
func (m *Member) foldAll() error {
	m.Catalog.Index().ForgetDamage()
	err := m.flushAll()
	for more := true; more && err == nil; {
		more, err = m.Flusher.CompactIndex(index.FoldAll)
		if !more && err == nil {
			more, err = m.Recount()
		}
	}
	return err
}

// offer makes the keys of r ready to be shared: all in the index, and in partitions of their own.
func (m *Member) offer(r index.Range) error {
	if err := m.flushAll(); err != nil {
		return err
	}
	if err := m.Catalog.Apply(func(c *catalog.Change) error { return cutAround(c, r) }); err != nil {
		return err
	}
	horizon := m.Catalog.Horizon()
	m.Catalog.ChangeFamily(func(f *manifest.Family) { f.Private = horizon })
	return nil
}

func cutAround(c *catalog.Change, r index.Range) error {
	if err := c.Cut(r.Start); err != nil || r.End == nil {
		return err
	}
	return c.Cut(r.End)
}

// sharesOf returns the stretches that the keys of r have values in, each with those keys' share of it, and those
// values' totals.
func (m *Member) sharesOf(r index.Range) (shares []ledger.Stretch, totals pack.Totals, err error) {
	stretches, live := m.Catalog.Ledger(), map[record.ID]int64{}
	err = m.Catalog.Index().Entries(r, func(e *index.Entry) {
		l := values.Locate(e)
		totals.Add(l.Totals(e.Key), +1)
		if s, ok := stretches.Find(l.ID); ok {
			live[s.First] += int64(l.Length)
		}
	})
	for s := range stretches.All() {
		if n := live[s.First]; n > 0 {
			stored := int64(float64(s.Stored) * float64(n) / float64(s.Live))
			shares = append(shares, ledger.Stretch{Extent: s.Extent, Stored: stored, Live: n})
		}
	}
	return shares, totals, err
}

// adopt gives the store the partitions that from has for r, where it has no keys of its own.
func (m *Member) adopt(from *Member, r index.Range) error {
	shares, totals, err := from.sharesOf(r)
	if err != nil {
		return err
	}
	err = m.Catalog.Apply(func(c *catalog.Change) error {
		if err := cutAround(c, r); err != nil {
			return err
		}
		c.AddStretches(shares)
		c.AddTotals(totals)
		return c.Replace(r, from.Catalog.Index())
	})
	if err == nil {
		m.Catalog.ChangeFamily(func(f *manifest.Family) { f.Adoptions++ })
	}
	return err
}

// giveUp drops the keys of r, which another store has adopted, and their share of the garbage.
func (m *Member) giveUp(r index.Range) error {
	shares, _, err := m.sharesOf(r)
	if err != nil {
		return err
	}
	if err := m.Catalog.Apply(func(c *catalog.Change) error { return c.Replace(r, nil) }); err != nil {
		return err
	}
	for _, share := range shares {
		s, _ := m.Catalog.Ledger().Find(share.First)
		m.Catalog.Collected([]catalog.Remains{{First: s.First, Stored: s.Stored - share.Stored}})
	}
	return nil
}
