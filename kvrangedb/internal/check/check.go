// Package check reads a whole store from its device, past the caches, and verifies every checksum and every
// reference. It works on a snapshot, so reads and writes go on meanwhile. Damage is a finding, and never an error:
// it goes on to all that can still be read.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Config is the store to check.
type Config struct {
	Device  device.Device
	Store   uint32
	Objects *record.Objects
	// Repairs is nil for a replica, whose writer may be changing the roots.
	Repairs *record.Repairs
	Index   index.Index
	Catalog *catalog.Catalog
	States  *readstate.States
	Queries *query.Engine
	// ScrubDictionaries reads both copies of those that were used.
	ScrubDictionaries func() error
	// Known is the damage that the open passed over. The roots are then not read again.
	Known []Damage

	// BytesPerSecond bounds the reads, unless it is 0. A small value counts as the PackSize that is read for it.
	BytesPerSecond int64
	PackSize       int
	Clock          clock.Clock
}

type checker struct {
	Config
	report   Report
	snapshot query.Snapshot
	// The ledger as of the snapshot, unless it is lost, and what the index turns out to have in each of its stretches.
	ledger    *ledger.Ledger
	live      map[record.ID]int64
	homeBytes int64
	totals    pack.Totals
	// overcounts is set if the ledger may say more than that.
	overcounts bool

	pacer    pacer
	lastPack record.ID
}

// Run checks the store. It is called outside the catalog. The error is for what kept it from finishing.
func Run(ctx context.Context, config Config, progress Progress) (*Report, error) {
	c := &checker{Config: config, report: Report{Damage: slices.Clone(config.Known)}, live: map[record.ID]int64{}}
	c.pacer = pacer{clock: c.Clock, bytesPerSecond: c.BytesPerSecond, stopped: c.Queries.Err}
	if err := c.Catalog.Do(c.begin); err != nil {
		return nil, err
	}
	defer c.snapshot.Close()
	var found Report
	visit := func(e *index.Entry, _ []byte) error {
		c.checkLedgerHas(e)
		return c.pacer.pay(ctx, c.bytesRead(e))
	}
	if err := Walk(ctx, &c.snapshot, &found, Visitor{Visit: visit, Progress: progress}); err != nil {
		return nil, err
	}
	if err := c.checkIndex(ctx, found.Damage); err != nil {
		return nil, c.States.OrClosed(err)
	}
	// The walk has used every dictionary that a value needs.
	if err := c.note(c.ScrubDictionaries()); err != nil {
		return nil, c.States.OrClosed(err)
	}
	// Closing deletes what only readers needed, which would look like damage.
	if c.States.Closed() {
		return nil, device.ErrClosed
	}
	found.Damage = append(c.report.Damage, found.Damage...)
	return &found, nil
}

// begin does what needs maintenance to stand still, and takes the snapshot.
func (c *checker) begin() error {
	if len(c.Known) == 0 {
		if err := c.note(c.checkRoots()); err != nil {
			return err
		}
	}
	c.homeBytes, c.overcounts = c.Catalog.HomeBytes(), c.Catalog.Overcounts()
	c.totals = c.Catalog.Totals()
	if stretches := c.Catalog.Ledger(); stretches != nil {
		const neverJoin = -1
		c.ledger = new(ledger.Ledger)
		for s := range stretches.All() {
			c.ledger.Add(s, neverJoin)
		}
	}
	return c.snapshot.Open(c.Queries, nil)
}

// note returns err, unless it is damage, which goes into the report.
func (c *checker) note(err error) error {
	if storeerr.IsDamage(err) {
		c.add(err)
		return nil
	}
	return err
}

func (c *checker) add(damage error) { c.report.Damage = append(c.report.Damage, Damage{Err: damage}) }

// checkRoots reads what the next open would, but for the layers, which checkIndex reads, and the log.
func (c *checker) checkRoots() error {
	if _, err := manifest.LoadSuper(c.Device, c.Store); err != nil {
		return err
	}
	head, m, err := manifest.Newest(c.Device, c.Objects, c.Store)
	if err == nil && c.Repairs != nil {
		// Another writer has taken over, and a repair could bring back what that one is deleting or replacing.
		if head.ID.Epoch > c.Catalog.Horizon().Epoch {
			return nil
		}
		err = manifest.Scrub(c.Device, c.Objects, c.Repairs, head, m)
	}
	if err != nil {
		return err
	}
	if _, _, err := c.Index.Load(m.Directory, index.LoadOptions{Salvage: true, Previous: c.Catalog.Index()}); err != nil {
		return err
	}
	_, err = ledger.Load(c.Objects, m.Ledger)
	return err
}

// checkLedgerHas checks that a live value is in a stretch, or in a log that the ledger does not have yet.
func (c *checker) checkLedgerHas(e *index.Entry) {
	l := values.Locate(e)
	if c.ledger == nil || l.Place != pack.InPack {
		return
	}
	id := l.ID
	if _, ok := c.ledger.Find(id); !ok && !c.snapshot.Moment().InTables(e.Key, new(index.Entry)) {
		c.add(id.Damaged(fmt.Sprintf("holds key %q, and is not in the ledger", e.Key)))
	}
}

// bytesRead returns about how much a walk reads for its next entry, in the index and for its value.
func (c *checker) bytesRead(e *index.Entry) int {
	l, indexed := values.Locate(e), len(e.Key)+len(e.Payload)
	switch {
	case l.Place != pack.InPack:
		return indexed + int(l.Length)
	case l.ID == c.lastPack:
		return indexed
	}
	c.lastPack = l.ID
	return indexed + max(int(l.Length), c.PackSize)
}

// entriesPerLook is how often checkIndex looks at its context.
const entriesPerLook = 1024

// checkIndex checks the index, and the ledger against it. It leaves out the ranges that are known to be damaged.
func (c *checker) checkIndex(ctx context.Context, known []Damage) error {
	whole, visited := true, 0
	visit := func(e *index.Entry) error {
		c.count(e)
		visited++
		if visited%entriesPerLook == 0 {
			return ctx.Err()
		}
		return c.pacer.pay(ctx, len(e.Key)+len(e.Payload))
	}
	report := func(d index.Damage) {
		whole = whole && errors.Is(d.Err, index.ErrLost) // a lost range hides no entry that the ledger counts
		overlaps := func(k Damage) bool { return k.Range != nil && !d.Range.Intersect(*k.Range).Empty() }
		if !slices.ContainsFunc(known, overlaps) {
			c.report.addRange(d.Range, d.Err)
		}
	}
	if err := c.snapshot.Moment().State().Index.Check(visit, report); err != nil {
		return err
	}
	if whole && c.ledger != nil {
		c.compareCounts()
	}
	return nil
}

func (c *checker) count(e *index.Entry) {
	l := values.Locate(e)
	c.totals.Add(l.Totals(e.Key), -1)
	if l.Place == pack.AtHome {
		c.homeBytes -= int64(l.Length)
	} else if c.ledger != nil {
		if s, ok := c.ledger.Find(l.ID); ok {
			c.live[s.First] += int64(l.Length)
		}
	}
}

// isRight reports whether the catalog may count so many bytes more than the index has.
func (c *checker) isRight(excess int64) bool { return excess == 0 || excess > 0 && c.overcounts }

func (c *checker) compareCounts() {
	for s := range c.ledger.All() {
		if live := c.live[s.First]; !c.isRight(s.Live - live) {
			c.add(s.First.Damaged(fmt.Sprintf("starts a stretch with %d live bytes, and the ledger says %d", live, s.Live)))
		}
	}
	if !c.isRight(c.totals.Saved) || !c.isRight(c.totals.Inline) {
		c.add(fmt.Errorf("%w: the totals of the values are off by %+v", device.ErrCorrupt, c.totals))
	}
	if !c.isRight(c.homeBytes) {
		c.add(fmt.Errorf("%w: the count of direct bytes is off by %d", device.ErrCorrupt, c.homeBytes))
	}
}
