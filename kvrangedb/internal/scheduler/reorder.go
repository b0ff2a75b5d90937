package scheduler

import "errors"

// Reordering takes at most one part in reorderTimeShare of the time, with the compaction and collection that follow
// each of its steps at once.
const reorderTimeShare = 4

// reorder takes a step of bringing values into key order, if scans have paid for one. Nothing depends on it, so only the
// worker does it, once in a tick at most, and it gives way to whatever frees room.
func (w *Worker) reorder() error {
	c := &w.config
	if !c.Reorderer.MayBeDue() || w.fenced() {
		return nil
	}
	idle, goal := w.quiet >= IdleTicks, &Busy
	if idle {
		goal = &Idle
	}
	start, stepped := c.Clock.Now(), false
	err := c.Catalog.Job(func() error {
		due := c.Reorderer.Due() && !c.Gauge.Tight()
		if c.Reorderer.PutOffCollection(due && idle) {
			w.owe(goal)
		}
		if !due || start.Before(w.nextReorder) || c.Collector.Overdue(Busy.Collect) > 0 {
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
		w.nextReorder = start.Add(reorderTimeShare * c.Clock.Now().Sub(start))
	}
	return err
}
