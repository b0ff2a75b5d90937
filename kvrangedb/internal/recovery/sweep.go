package recovery

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// SweeperConfig is what a sweeper is made with.
type SweeperConfig struct {
	Catalog *catalog.Catalog
	Values  *values.Source
	States  *readstate.States
	// Journal is the device's, or nil.
	Journal device.Journal
	// Shared is set for a store that has no homes, and keeps its fences and old hints.
	Shared bool
}

// Sweeper deletes what the epochs that crashed wrote past their ends. It is safe for many goroutines, and is called
// outside the catalog.
//
// It lists the device once for suspects, or only its latest records if it has a journal, and judges them in the order
// of their keys, a batch at a time. Manifests say how far it has got, so a store that is opened only for short spells still gets to the end.
type Sweeper struct {
	config SweeperConfig
	count  atomic.Uint64
}

// NewSweeper returns a sweeper.
func NewSweeper(config SweeperConfig) *Sweeper { return &Sweeper{config: config} }

// Count returns how many lost records were deleted.
func (s *Sweeper) Count() uint64 { return s.count.Load() }

const (
	// batchSize is how many suspects are judged together, and so the most deletes that keep maintenance waiting.
	batchSize = 256
	// The sweep writes a manifest of its own after this many batches.
	batchesPerManifest = 64
)

// Sweep begins the epoch, if that could not be done before, and sweeps.
func (s *Sweeper) Sweep() error {
	cat, ends := s.config.Catalog, s.config.States.Current().Ends
	err := cat.Job(cat.BeginEpoch)
	if errors.Is(err, device.ErrNoSpace) {
		err = s.makeRoomToBegin(ends)
	}
	if err != nil || len(ends) == 0 {
		return err
	}
	if err := s.deleteLost(ends); err != nil {
		return err
	}
	return cat.Job(func() error {
		cat.FinishSweep()
		return cat.Persist()
	})
}

// makeRoomToBegin deletes the leftovers, which may be what fills the device. No later recovery could want them.
func (s *Sweeper) makeRoomToBegin(ends manifest.EpochEnds) error {
	// This also flushes the manifest that lists the trash, which must be durable before that goes.
	if err := s.deleteLost(ends); err != nil {
		return err
	}
	cat := s.config.Catalog
	return cat.Job(func() error { return errors.Join(cat.EmptyTrash(), cat.BeginEpoch()) })
}

func (s *Sweeper) deleteLost(ends manifest.EpochEnds) error {
	// The hint that makes old manifests needless must be durable before they go.
	if err := s.config.Values.Device.Flush(); err != nil || len(ends) == 0 {
		return err
	}
	cat := s.config.Catalog
	progress := manifest.SweepProgress{Epoch: ends[len(ends)-1].Epoch}
	var from device.Position
	err := cat.Job(func() error {
		from = cat.LeftoversFrom()
		if saved := cat.Swept(); saved.Epoch == progress.Epoch {
			progress = saved
		}
		return nil
	})
	if err != nil {
		return err
	}
	suspects, err := s.suspects(ends, from, progress.Next)
	if err != nil {
		return fmt.Errorf("list what a crash left behind: %w", err)
	}
	batches := 0
	for batch := range slices.Chunk(suspects, batchSize) {
		batches++
		progress.Next = batch[len(batch)-1]
		if err := s.sweepBatch(batch, ends, progress, batches%batchesPerManifest == 0); err != nil {
			return fmt.Errorf("delete what a crash left behind: %w", err)
		}
	}
	return nil
}

func (s *Sweeper) sweepBatch(batch []record.ID, ends manifest.EpochEnds, progress manifest.SweepProgress, persist bool) error {
	lost, err := s.judge(batch, ends)
	if err != nil {
		return err
	}
	cat := s.config.Catalog
	return cat.Job(func() error {
		// Write-back may have replaced a home since.
		lost, err := s.judge(lost, ends)
		if err != nil {
			return err
		}
		deletes := record.NewQueue(s.config.Values.Device)
		for _, id := range lost {
			deletes.Delete(id)
		}
		for _, id := range batch {
			if cat.Passed(id) {
				deletes.Delete(id)
			}
		}
		if err := deletes.Wait(); err != nil {
			return err
		}
		s.count.Add(uint64(len(lost)))
		if !cat.Begun() {
			return nil
		}
		// The manifest that has this flushes the deletes first.
		cat.SetSwept(progress)
		if persist {
			return cat.Persist()
		}
		return nil
	})
}

// judge returns the suspects that are lost. Its reads overlap.
func (s *Sweeper) judge(suspects []record.ID, ends manifest.EpochEnds) (lost []record.ID, err error) {
	verdicts := make([]bool, len(suspects))
	reads := record.NewQueue(s.config.Values.Device)
	for i, id := range suspects {
		reads.Go(func() (err error) {
			verdicts[i], err = s.isLost(id, ends)
			return err
		})
	}
	if err := reads.Wait(); err != nil {
		return nil, s.config.States.OrClosed(err)
	}
	for i, id := range suspects {
		if verdicts[i] {
			lost = append(lost, id)
		}
	}
	return lost, nil
}

func (s *Sweeper) isLost(id record.ID, ends manifest.EpochEnds) (bool, error) {
	switch {
	case id.Kind == record.Home:
		_, stamp, err := s.config.Values.ReadHome(id)
		// A damaged home answers for no key.
		if errors.Is(err, device.ErrNotFound) || storeerr.IsDamage(err) {
			return false, nil
		}
		return ends.LostHome(stamp), err
	case id.Kind == record.Log && s.config.Shared:
		isFence, err := commitlog.IsFence(s.config.Values.Device, id)
		return ends.LostRecord(id) && !isFence, err
	}
	return ends.LostRecord(id), nil
}
