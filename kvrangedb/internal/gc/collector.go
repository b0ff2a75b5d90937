// Package gc frees the garbage in packs, and puts scattered values in key order.
//
// Collection works on the stretches that have the most garbage. A dead pack is deleted. One that is still half full
// is trimmed in place, on a device where that frees room. The survivors of the rest move, in key order, into cold packs.
//
// An entry is dead if the durable index has a newer one. Memtables are not asked: their commits may yet be lost.
package gc

import (
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Config is what a collector is made with.
type Config struct {
	Catalog *catalog.Catalog
	Values  *values.Source
	States  *readstate.States
	Sizes   *sizing.Current
	Clock   clock.Clock
	// Rate is how many bytes of packs paced collection reads in a second. 0 is no bound.
	Rate float64
	// NoTrims is set for a store whose records must never change, and on a device that would only append them again.
	NoTrims bool
	// Tight reports whether the device is nearly full.
	Tight func() bool
	// Pressed reports whether writers are being slowed, which lifts the rate.
	Pressed func() bool
	// LookedUp hears of the work of lookups in the index.
	LookedUp func(index.Tally)
}

// DefaultRate leaves most of a disk to the foreground.
const DefaultRate = 256 << 20

// Collector is those jobs. But for Counts, Overdue, Waiting and Repacking, its methods run in the catalog's lane for jobs.
type Collector struct {
	config Config

	packsDeleted, packsTrimmed, bytesMoved atomic.Uint64
	repacking                              atomic.Int32

	// Paced collection takes its next step at nextStep. Waiting is set if the last one was put off until then.
	nextStep time.Time
	waiting  atomic.Bool
	// recount is nil unless one is under way.
	recount *recount
}

// New returns a collector.
func New(config Config) *Collector { return &Collector{config: config} }

// Counts is what a collector has done.
type Counts struct{ PacksDeleted, PacksTrimmed, BytesMoved uint64 }

// Counts returns them.
func (c *Collector) Counts() Counts {
	return Counts{c.packsDeleted.Load(), c.packsTrimmed.Load(), c.bytesMoved.Load()}
}

// Goal is how far collection goes.
type Goal struct {
	// Packs are collected while the garbage is more than this share of the live bytes, and some slack.
	GarbageShare float64
	// Paced keeps to the rate, unless the garbage gets out of hand.
	Paced bool
}

const (
	// Garbage is out of hand when it exceeds the live bytes by this many steps.
	outOfHandSteps = 8
	// Paced collection leaves this many stretches of slack, and other collection one pack.
	pacedSlackStretches = 2
	// A step aims at this part of the goal's share, and at half its slack, so that the next is not due at once.
	undershoot = 0.9
)

// Waiting reports whether the last Step put work off to keep to the rate.
func (c *Collector) Waiting() bool { return c.waiting.Load() }

// Step takes a step of collection. While garbage is out of hand it takes more, which holds back a writer that
// runs the jobs itself.
func (c *Collector) Step(goal Goal) (did bool, err error) {
	c.waiting.Store(false)
	// The ledger does not count the values of lost entries, which a salvage could still find. So while any are lost,
	// a dead stretch is read like any other, and keeps the packs that may have such a value.
	if c.config.Catalog.Index().Stats().LostRanges == 0 {
		did = c.DropDeadStretches()
	}
	slack := c.slack(goal)
	for c.excess(goal.GarbageShare, slack) > 0 && !c.config.States.Closed() {
		if goal.Paced && !c.outOfHand() && c.putOff() {
			break
		}
		start := c.config.Clock.Now()
		read, err := c.collect(c.excess(undershoot*goal.GarbageShare, slack/2))
		if err != nil || read == 0 {
			return did, err
		}
		if c.config.Rate > 0 {
			c.nextStep = start.Add(time.Duration(float64(read) / c.config.Rate * float64(time.Second)))
		}
		did = true
		if !c.outOfHand() {
			break
		}
		if err := c.config.Catalog.Persist(); err != nil {
			return did, err
		}
	}
	return did, nil
}

func (c *Collector) slack(goal Goal) int64 {
	if goal.Paced {
		return pacedSlackStretches * c.config.Sizes.Load().Stretch
	}
	return int64(c.config.Values.Layout.PackSize)
}

// Overdue returns the garbage that stands between the packs and a goal.
func (c *Collector) Overdue(goal Goal) int64 {
	if c.repacking.Load() > 0 && !c.outOfHand() {
		return 0 // it is left to grow
	}
	return max(0, c.excess(goal.GarbageShare, c.slack(goal)))
}

// excess returns by how much the garbage exceeds a share of the live bytes, and some slack.
func (c *Collector) excess(share float64, slack int64) int64 {
	figures := c.config.Catalog.Figures()
	return figures.GarbageBytes - int64(share*float64(figures.PackedBytes)) - slack
}

func (c *Collector) outOfHand() bool {
	return c.excess(1, outOfHandSteps*c.config.Sizes.Load().Step) > 0
}

// putOff reports whether a paced step should wait.
func (c *Collector) putOff() bool {
	// Repacking is about to empty the packs that it leaves half dead.
	if c.repacking.Load() > 0 {
		return true
	}
	c.waiting.Store(c.config.Clock.Now().Before(c.nextStep) && !c.config.Pressed())
	return c.Waiting()
}

// DropDeadStretches frees the stretches that hold nothing live, and reports whether there were any.
func (c *Collector) DropDeadStretches() bool {
	packs := c.config.Catalog.DropDeadStretches()
	c.packsDeleted.Add(packs)
	return packs > 0
}
