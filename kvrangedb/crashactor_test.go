package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/internal/testing/testgen"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// actor is one goroutine that uses the store, for one life. An act returns only violations.
type actor struct {
	*testgen.Gen
	sim  *simulation
	db   *DB
	role role
	// Its pauses are this many times as long as device commands.
	slowness time.Duration

	snapshots []heldSnapshot
	walks     []*walk
	worker    *scheduler.Worker
}

// role is how often an actor does each thing.
type role struct{ write, transact, sync, read, hold, maintain, flush, close int }

var (
	allRounder  = role{write: 210, transact: 16, sync: 20, read: 70, hold: 26, maintain: 57, close: 2}
	writerRole  = role{write: 210, transact: 20, sync: 16, read: 30, hold: 8, close: 1}
	readerRole  = role{read: 3, hold: 1}
	keeperRole  = role{maintain: 10, sync: 1}
	flusherRole = role{flush: 1}
)

func (s *simulation) newActor(r role) *actor {
	return &actor{Gen: s.Fork(), sim: s, db: s.db, role: r, slowness: 1}
}

// drawCast returns one actor for everything, or several that run side by side.
func (s *simulation) drawCast() []*actor {
	if s.IntN(3) == 0 {
		return []*actor{s.solo}
	}
	var cast []*actor
	add := func(n int, r role, slowness ...time.Duration) {
		for range n {
			a := s.newActor(r)
			a.slowness, cast = oneOf(s.Gen, slowness...), append(cast, a)
		}
	}
	add(oneOf(s.Gen, 1, 2, 3), writerRole, 1, 4, 16)
	add(oneOf(s.Gen, 1, 1, 2), keeperRole, 4, 32)
	add(oneOf(s.Gen, 0, 1, 1), flusherRole, 8, 32)
	add(oneOf(s.Gen, 0, 1), readerRole, 8, 32)
	return cast
}

// A directory whose sync has failed takes no more writes, and its machine would never count down.
const mostFailedCalls = 60

func (s *simulation) lifeIsOver() bool {
	return s.rig.isDown() || s.db.states.Closed() || s.failedCalls.Load() > mostFailedCalls
}

// perform has the actors work until the life is over.
func (s *simulation) perform(cast []*actor) error {
	if len(cast) > 1 {
		defer s.rig.timeline.set(true)()
	}
	violations := make([]error, len(cast))
	var failed atomic.Bool
	var actors sync.WaitGroup
	for i, a := range cast {
		actors.Go(func() {
			defer nameSeedOfPanic(s.seed)
			for a.pause(); !failed.Load() && !s.lifeIsOver(); a.pause() {
				violations[i] = a.act()
				if violations[i] != nil {
					failed.Store(true)
				}
			}
		})
	}
	actors.Wait()
	return errors.Join(violations...)
}

func nameSeedOfPanic(seed uint64) {
	if cause := recover(); cause != nil {
		panic(fmt.Sprintf("KVR_SEED=%d: %v", seed, cause))
	}
}

// pause lets the others run. The actor then has the store to itself until its next device command, so what the model
// holds after a pause is exactly what a read that begins then must find.
func (a *actor) pause() {
	if a.sim.rig.timeline.running.Load() {
		time.Sleep(a.slowness * latency(a.Uint64()))
	}
}

// choice is one thing to do, and how often.
type choice struct {
	weight int
	do     func() error
}

func choose(r *rand.Rand, choices ...choice) error {
	total := 0
	for _, c := range choices {
		total += c.weight
	}
	n, i := r.IntN(total), 0
	for ; n >= choices[i].weight; i++ {
		n -= choices[i].weight
	}
	return choices[i].do()
}

func (a *actor) act() error {
	r := a.role
	return choose(a.Rand, choice{r.write, a.write}, choice{r.transact, a.transact}, choice{r.sync, a.sync},
		choice{r.sync / 2, a.writeOut}, choice{r.read, a.read}, choice{r.hold, a.hold}, choice{r.maintain, a.maintain},
		choice{r.flush, a.flush}, choice{r.close, a.close})
}

func (a *actor) writeOut() error {
	a.sim.clock.Advance(commitlog.WriteOutAge)
	a.db.commits.Log().WriteOut()
	return nil
}

func (a *actor) sync() error {
	return a.sim.try(func() error {
		before := a.sim.model.count()
		err := a.db.Sync()
		if err == nil {
			a.sim.model.sync(before)
		}
		return err
	})
}

// close makes durable also the commits that were on their way when it began.
func (a *actor) close() error {
	return a.sim.try(func() error {
		err := a.db.Close()
		if err == nil {
			a.sim.model.sync(a.sim.model.count())
			a.sim.reach.add(cleanCloses, 1)
		}
		return err
	})
}

func (a *actor) maintain() error {
	before := a.sim.model.count()
	defer func() { a.sim.reach.add(commitsInUpkeep, uint64(a.sim.model.count()-before)) }()
	compact := func() error { return a.db.Compact(context.Background()) }
	return a.sim.try(func() error {
		return choose(a.Rand, choice{36, a.round}, choice{8, a.tick}, choice{12, a.db.sweep}, choice{4, compact}, choice{1, a.sim.check},
			choice{3, a.tickAfterScans})
	})
}

func (a *actor) round() error {
	if a.IntN(2) == 0 && !a.db.commits.Behind() {
		a.db.commits.Rotate()
	}
	_, err := a.db.scheduler.Round(oneOf(a.Gen, scheduler.Busy, scheduler.Tidy, scheduler.Idle, scheduler.Rest, scheduler.Full))
	return err
}

// flush does what the worker's other goroutine would, and at times what a writer that fills a table does first.
func (a *actor) flush() error {
	if a.IntN(4) == 0 && !a.db.commits.Behind() {
		a.db.commits.Rotate()
	}
	return a.sim.try(func() error { return failure(a.db.scheduler.Flush()) })
}

// tick does what the background worker would.
func (a *actor) tick() error {
	if a.worker == nil {
		a.worker = a.db.scheduler.NewWorker(a.db.bell, a.db.tenure.Fenced)
	}
	a.sim.clock.Advance(scheduler.Tick)
	return a.worker.RunOneTick()
}

// tickAfterScans is tick, once scans are said to have wasted enough on some keys to pay for reordering them. Real ones
// would take most of a life's commands.
func (a *actor) tickAfterScans() error {
	least, greatest := a.Key(), a.Key()
	if bytes.Compare(least, greatest) > 0 {
		least, greatest = greatest, least
	}
	a.db.claimWaste(least, greatest)
	return a.tick()
}
