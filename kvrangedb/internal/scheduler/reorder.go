package scheduler

import (
	"errors"
	"time"
)

const (
	// Reordering takes at most one part in reorderTimeShare of the time, with the compaction and collection that follow
	// each of its steps at once.
	reorderTimeShare = 4
	// However quick the steps are, a tick has no more than this many.
	reorderStepsInTick = 8
)

// reorder brings values into key order, as far as scans have paid for that. Nothing depends on it, so only the worker
// does it, at its ticks, and it gives way to whatever frees room.
func (w *Worker) reorder() (err error) {
	c := &w.config
	start, took := c.Clock.Now(), time.Duration(0)
	mayStep := !start.Before(w.nextReorder)
	for steps := 0; steps < reorderStepsInTick && took < Tick/reorderTimeShare && err == nil; steps++ {
		if !c.Reorderer.MayBeDue() || w.fenced() {
			break
		}
		var stepped bool
		stepped, err = w.reorderStep(mayStep)
		if !stepped {
			break
		}
		took = c.Clock.Now().Sub(start)
		w.nextReorder = start.Add(reorderTimeShare * took)
	}
	return err
}

// reorderStep takes in the reports of scans, and takes a step if it may and one is due.
func (w *Worker) reorderStep(mayStep bool) (stepped bool, err error) {
	c := &w.config
	idle, goal := w.quiet >= IdleTicks, &Busy
	if idle {
		goal = &Idle
	}
	err = c.Catalog.Job(func() error {
		due := c.Reorderer.Due() && !c.Gauge.Tight()
		if c.Reorderer.PutOffCollection(due && idle) {
			w.owe(goal)
		}
		if !due || !mayStep || c.Collector.Overdue(Busy.Collect) > 0 {
			return nil
		}
		if err := c.Catalog.BeginEpoch(); err != nil {
			return err
		}
		if err := c.FinishHandover(); err != nil {
			return err
		}
		stepped = true
		return c.Reorderer.Step()
	})
	if stepped {
		w.owe(goal)
		err = errors.Join(err, w.pay())
	}
	return stepped, err
}
