package admission

import (
	"errors"
	"fmt"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// Request describes a commit.
type Request struct {
	// Cost is the most that it adds to the device's usage.
	Cost int64
	// Of its Writes, Deletes are deletes, and the others put PutBytes.
	Writes, Deletes, PutBytes int
}

func (r Request) onlyDeletes() bool { return r.Deletes == r.Writes }

// Activity changes whenever there may be more to reclaim than before.
type Activity struct {
	Commits    uint64
	OldReaders int
}

// GateConfig is what a gate is made with.
type GateConfig struct {
	Gauge *Gauge
	Sizes *sizing.Current
	Clock clock.Clock
	// Begin returns nil once the store may take commits at all.
	Begin func() error
	// Reclaim frees what space it can.
	Reclaim  func() error
	Activity func() Activity
	// SetBudget tells the committer how many bytes it may commit before it must ask again.
	SetBudget func(int64)
}

// Gate admits commits. It is safe for many goroutines. Its lock comes before every other of the store.
type Gate struct {
	config GateConfig

	mu cpu.LongMutex
	// What had happened when reclaiming was last tried, and when. It is nil if that was never.
	reclaimed   *Activity
	reclaimedAt time.Time
	// A ballast that did not fit is tried again only after reclaiming, as each try writes most of it.
	triedBallast bool
}

// NewGate returns a gate.
func NewGate(config GateConfig) *Gate { return &Gate{config: config} }

const (
	// A budget is one part in budgetShare of the free room, since costs are estimates and the device has other
	// users. It is at most maxBudget.
	budgetShare, maxBudget = 4, 64 << 20
	// A batch counts as a removal if it deletes, and puts less than maxRemovalPuts and than one part in
	// removalPutsShare of a memtable. To unlink a file is such a batch.
	maxRemovalPuts, removalPutsShare = 16 << 10, 8
	// How many quarters of the reserve a removal may borrow, a batch of deletes, and one that reclaiming did not help.
	removalQuarters, deleteQuarters, lastDeleteQuarters = 1, 2, 3
	// With no activity, reclaiming is tried again after this long, by when others may have made room.
	reclaimAgainAfter = time.Second
)

// Admit decides on a commit for which the budget is too small, and renews the budget. It reclaims before it refuses.
// After nil, the caller must call Done once the commit is in the log: the next request must see what it took.
func (g *Gate) Admit(r Request) error {
	g.mu.Lock()
	err := g.admit(r)
	if err != nil {
		g.mu.Unlock()
	}
	return err
}

// Done ends an admission.
func (g *Gate) Done() { g.mu.Unlock() }

func (g *Gate) admit(r Request) error {
	if err := g.config.Begin(); err != nil {
		return err
	}
	err := g.grant(r, false)
	if !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	if err := g.reclaimFor(r, err); err != nil {
		return err
	}
	return g.grant(r, true)
}

// ReclaimFor reclaims room for a commit that met the error full. It returns nil if that is worth trying again.
func (g *Gate) ReclaimFor(r Request, full error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.reclaimFor(r, full)
}

func (g *Gate) reclaimFor(r Request, full error) error {
	// What is committed while this reclaims may come too late for it, and so counts as new.
	now := g.config.Activity()
	nothingNew := g.reclaimed != nil && *g.reclaimed == now
	if nothingNew && !r.onlyDeletes() && g.config.Clock.Now().Sub(g.reclaimedAt) < reclaimAgainAfter {
		return full
	}
	if err := g.config.Reclaim(); err != nil && !errors.Is(err, device.ErrNoSpace) {
		return errors.Join(full, err)
	}
	g.reclaimed, g.reclaimedAt = &now, g.config.Clock.Now()
	g.config.Gauge.borrowed.Store(0)
	return nil
}

func (g *Gate) isRemoval(r Request) bool {
	return r.Deletes > 0 && r.PutBytes < min(maxRemovalPuts, g.config.Sizes.Load().Memtable/removalPutsShare)
}

// mayBorrow returns how much of the reserve a commit may use. The rest is for maintenance. The less that anything
// else could free room, the deeper it may go.
func (g *Gate) mayBorrow(r Request, reserve int64, justReclaimed bool) int64 {
	// Just after reclaiming, the next flush has little but this commit, and so adds few layers.
	layerRoom := g.config.Gauge.layerRoom.Load()
	switch {
	case r.onlyDeletes() && justReclaimed:
		return layerRoom + reserve*lastDeleteQuarters/4
	case g.isRemoval(r) && justReclaimed:
		return layerRoom + reserve*removalQuarters/4
	case r.onlyDeletes():
		return reserve * deleteQuarters / 4
	case g.isRemoval(r):
		return reserve * removalQuarters / 4
	}
	return 0
}

// grant admits a commit if there is room for it.
func (g *Gate) grant(r Request, justReclaimed bool) error {
	gauge, largestBudget := g.config.Gauge, int64(maxBudget)
	if gauge.ballast != nil {
		// What is acknowledged must fit where the ballast was.
		largestBudget = gauge.ballast.Size() / budgetShare
		err := g.restoreBallast(r.Cost-largestBudget, justReclaimed)
		mayGoOn := g.isRemoval(r) && errors.Is(err, device.ErrNoSpace)
		if err != nil && !mayGoOn {
			return err
		}
	}
	free, reserve, err := gauge.room()
	switch {
	case err != nil:
		return err
	case r.Cost <= free:
		g.config.SetBudget(min((free-r.Cost)/budgetShare, largestBudget))
	case r.Cost <= free+g.mayBorrow(r, reserve, justReclaimed):
		gauge.borrowed.Add(r.Cost)
	default:
		return fmt.Errorf("%w: the write needs %d bytes, and %d are free besides a reserve of %d",
			device.ErrNoSpace, r.Cost, max(0, free), reserve)
	}
	return nil
}

// restoreBallast puts a dropped ballast back if it may fit by now. It also tries out the room for the excess of a
// commit over what the ballast can vouch for.
func (g *Gate) restoreBallast(excess int64, justReclaimed bool) error {
	b := g.config.Gauge.ballast
	if b.Grow(g.config.Gauge.LayerRoom(b.Size())) {
		g.triedBallast = false
	}
	due := excess > 0
	if !b.Held() {
		due = justReclaimed || !g.triedBallast
	}
	if !due {
		return nil
	}
	err := b.Restore(max(0, excess))
	// A command that failed says nothing about whether the ballast fits.
	g.triedBallast = err == nil || errors.Is(err, device.ErrNoSpace)
	return err
}
