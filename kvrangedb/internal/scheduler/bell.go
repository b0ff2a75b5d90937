package scheduler

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// Bell is how other parts tell the worker that there is something to do. No method blocks.
type Bell struct {
	sizes *sizing.Current
	// rung is for the jobs, and rotated for the flushes.
	rung, rotated chan struct{}
	// skipped is what tombstones have cost scans since the last rotation, in steps.
	skipped atomic.Int64
}

// NewBell returns a bell that has not rung.
func NewBell(sizes *sizing.Current) *Bell {
	return &Bell{sizes: sizes, rung: make(chan struct{}, 1), rotated: make(chan struct{}, 1)}
}

// Ring wakes the worker.
func (b *Bell) Ring() { ring(b.rung) }

func ring(bell chan<- struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

func hasRung(bell <-chan struct{}) bool {
	select {
	case <-bell:
		return true
	default:
		return false
	}
}

// Rotated says that a table has become immutable.
func (b *Bell) Rotated() {
	b.skipped.Store(0)
	ring(b.rotated)
}

// Skipped says that a scan spent steps on tombstones. Once those have cost about as much as a flush does, the worker
// flushes the table that may have them.
func (b *Bell) Skipped(steps int) {
	if b.tombstonesAreCostly() {
		return
	}
	b.skipped.Add(int64(steps))
	if b.tombstonesAreCostly() {
		b.Ring()
	}
}

func (b *Bell) tombstonesAreCostly() bool {
	return b.skipped.Load() >= int64(b.sizes.Load().MemtableEntries)
}
