package segstore

import (
	"time"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// Simulation describes a small store that runs no goroutine, so that its every step follows from its caller's.
type Simulation struct {
	FS vfs.FS
	// Seed is that of a new store.
	Seed uint64
	// Window scales all sizes, and from 16 KiB on sectors have their real size.
	// It is a power of two, and at least a fifth of the largest record.
	Window int
}

// Open opens the store, whose upkeep is left to [Store.Tidy].
func (sim Simulation) Open(opts Options) (*Store, error) {
	window := int64(sim.Window)
	return open("simulation", opts, tuning{
		window: sim.Window, ring: 8 * sim.Window, minSegment: 4 * window, maxSegment: 8 * window,
		sector: min(sim.Window/4, sectorSize), rosterEntries: 8, shardEntries: 1, smallFlushes: 1,
		slack: 4 * window, tailBytes: 32 * window, tailRecords: 200,
		fs: sim.FS, newSeed: func() uint64 { return sim.Seed }, manual: true,
		now:    func() time.Time { return time.Unix(1, 0) }, // time stands still, so no page is given up
		memory: func() (int64, bool) { return 0, false },
	})
}

// Tidy does one round of what a store otherwise does in the background.
func (s *Store) Tidy(isIdle bool) error {
	state := busy
	if isIdle {
		state = idle
	}
	if err := s.drain(isIdle); err != nil {
		return err
	}
	_, err := s.tidy(state)
	return err
}
