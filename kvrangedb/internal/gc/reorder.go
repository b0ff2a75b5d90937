package gc

import (
	"bytes"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

const (
	// A step moves one part in reorderShare of what one of collection does, since other jobs wait for it.
	reorderShare = 4
	// A step writes a manifest, however little it moves. So it waits until the ranges that are due have a credit of one
	// read for so many of a memtable's entries.
	entriesPerCredit = 128
	// Values are left alone if more than one in churnShare was written while their scans paid for the move. They would
	// be scattered again before it had paid off.
	churnShare = 4
)

// Reorderer is the job that repacks the ranges that scans have paid for, as package scatter tells. But for Count and
// MayBeDue, its methods run in the catalog's lane for jobs.
type Reorderer struct {
	collector *Collector
	inbox     *scatter.Inbox
	account   *scatter.Account

	due   atomic.Bool
	moved atomic.Uint64
	// resumeCollection is set while collection is put off.
	resumeCollection func()
}

// NewReorderer returns the job for the scans that report to inbox.
func (c *Collector) NewReorderer(inbox *scatter.Inbox) *Reorderer {
	return &Reorderer{collector: c, inbox: inbox, account: scatter.NewAccount(inbox)}
}

// Count returns the bytes of the values that were moved. A nil Reorderer has moved none.
func (r *Reorderer) Count() uint64 {
	if r == nil {
		return 0
	}
	return r.moved.Load()
}

// MayBeDue is false if Due would be, and would change nothing.
func (r *Reorderer) MayBeDue() bool { return r != nil && (r.due.Load() || r.inbox.HasReports()) }

// Due takes in what scans have reported, and reports whether they have paid for a step.
func (r *Reorderer) Due() bool {
	config := &r.collector.config
	r.account.Update(config.Catalog.Index())
	due := r.account.DueCredit() > scatter.Cost(config.Sizes.Load().MemtableEntries/entriesPerCredit)
	r.due.Store(due)
	return due
}

// PutOffCollection says whether paced collection is to wait, rather than go through packs that later steps will empty.
// It reports whether that ends a wait.
func (r *Reorderer) PutOffCollection(putOff bool) (resumed bool) {
	switch {
	case putOff && r.resumeCollection == nil:
		r.resumeCollection = r.collector.Repacking()
	case !putOff && r.resumeCollection != nil:
		r.resumeCollection()
		r.resumeCollection, resumed = nil, true
	}
	return resumed
}

// Step moves the values of some of the ranges that are due. If it fails, they have to be paid for again.
func (r *Reorderer) Step() error {
	c := r.collector
	pick := c.config.Catalog.Pick()
	defer pick.Release()
	choice := reordering{Collector: c, index: pick.State.Index, room: c.config.Sizes.Load().Step / reorderShare}
	if err := choice.now.Take(c.config.States, 0); err != nil {
		return err
	}
	r.account.Spend(choice.consider)
	choice.now.Release()
	if choice.err != nil {
		return choice.err
	}
	before := c.bytesMoved.Load()
	err := c.repack(pick, choice.entries)
	r.moved.Add(c.bytesMoved.Load() - before)
	return err
}

// reordering is the choice of what one step moves.
type reordering struct {
	*Collector
	index index.Version
	// now has the writes that the index does not.
	now readstate.Moment

	entries []index.Entry
	// The entries are of keys below end, and there is room for so many more bytes of values.
	end  []byte
	room int64
	err  error
}

// consider adds the scattered values of a range, if its credit pays for them and they are likely to last.
func (c *reordering) consider(r *scatter.Range) (goOn bool) {
	keys := r.Intersect(index.Range{Start: c.end})
	scattered, rest, err := c.findScattered(c.index, keys, c.room)
	if err != nil {
		c.err, r.Credit = err, 0
		return false
	}
	current, size, fresh := c.sift(scattered, r.Since)
	price := scatter.Price(len(current), size, c.config.Values.Layout.PackSize)
	switch {
	case churnShare*fresh > len(scattered):
		r.Credit = 0
	case price > r.Credit:
		r.Price = price
	case rest != nil:
		c.entries = append(c.entries, current...)
		r.Start, r.Credit, r.Price = rest, r.Credit-price, 0
		return false
	default:
		c.entries, c.room, r.Credit = append(c.entries, current...), c.room-size, 0
		if bytes.Compare(keys.End, c.end) > 0 {
			c.end = keys.End
		}
	}
	return c.room > 0
}

// sift returns, in place, the entries that no memtable supersedes, and the size of their values. It also counts the keys
// that were written from a pack of the log on.
func (c *reordering) sift(entries []index.Entry, since uint64) (current []index.Entry, size int64, fresh int) {
	log := c.config.Values.Log.First
	isFresh := func(at *pack.Reference) bool {
		return at.Place != pack.InPack || at.ID.SameStream(log) && at.ID.Number >= since
	}
	current = entries[:0]
	for _, e := range entries {
		newest := e
		superseded := c.now.InTables(e.Key, &newest)
		at := values.Locate(&newest)
		if isFresh(&at) {
			fresh++
		}
		if !superseded {
			current, size = append(current, e), size+int64(at.Length)
		}
	}
	return current, size, fresh
}
