// Package shared is what lets several processes use one store, and several stores share records: the writer's lease
// and its fences, replicas, and splits, merges and checkpoints.
//
// A shared store has one writer because the writer of a new epoch fences the old one: it fills, only-if-absent, the
// slots of the next manifest and the next log record. The old writer can then make nothing durable. It may still
// delete what its own manifests dropped, which the new writer has no use for either. The lease only decides when it
// is fair to do that, so no stored data depends on a clock.
package shared

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// TenureConfig is what a tenure is made with.
type TenureConfig struct {
	Device device.Device
	Origin record.Origin
	Clock  clock.Clock
	// Term is how long the lease lasts after each renewal.
	Term time.Duration
	// Claimed is set if the device's claim is held on this store's behalf.
	Claimed bool
}

// RenewalsPerTerm is how often a lease or a pin is renewed before it would run out.
const RenewalsPerTerm = 4

// Tenure is the lease of a shared store's writer. It is safe for many goroutines.
type Tenure struct {
	config TenureConfig
	fenced atomic.Bool
	// The lease is good until this long after start.
	start time.Time
	until atomic.Int64

	mu cpu.LongMutex
	// mine is set while the epoch's lease record is this tenure's to write and to delete.
	mine bool
}

// NewTenure returns a tenure that has no lease yet.
func NewTenure(config TenureConfig) *Tenure {
	return &Tenure{config: config, start: config.Clock.Now()}
}

// Takeover is what a writer found as it opened the store.
type Takeover struct {
	Head      manifest.Head
	Manifest  *manifest.Manifest
	Manifests *manifest.Writer
	Objects   *record.Objects
	// The lease of the epoch OwnLease is the caller's own, and is ignored.
	OwnLease uint32
}

// TakeOver makes this the store's writer. Unless the last one ended cleanly, it fences all earlier ones. It returns
// what is then the last manifest.
func (t *Tenure) TakeOver(found Takeover) (manifest.Head, *manifest.Manifest, error) {
	dev, store, head := t.config.Device, t.config.Origin.Store, found.Head
	if err := t.checkVacant(head.LastEpoch, found.OwnLease); err != nil {
		return head, nil, err
	}
	// The lease goes first, so that no epoch is ever without one.
	t.setMine(true)
	if err := t.Renew(); err != nil {
		return head, nil, err
	}
	if err := found.Manifests.Take(); errors.Is(err, storeerr.ErrFenced) {
		t.setMine(false)
		return head, nil, fmt.Errorf("%w: another writer is opening it", device.ErrLocked)
	} else if err != nil {
		return head, nil, err
	}
	if found.Manifest.Clean && head.ID.Epoch == head.LastEpoch {
		return head, found.Manifest, nil
	}
	if err := errors.Join(lease.Release(dev, store, head.LastEpoch), found.Manifests.FenceEarlier()); err != nil {
		return head, nil, err
	}
	return manifest.Newest(dev, found.Objects, store)
}

// shownPrecision is that of a time in a message.
const shownPrecision = 100 * time.Millisecond

// checkVacant returns ErrLocked while the writer of an epoch may be alive.
func (t *Tenure) checkVacant(epoch, ownLease uint32) error {
	held, err := lease.ReadWriter(t.config.Device, t.config.Origin.Store, epoch)
	if err != nil {
		return err
	}
	left := held.Until.Sub(t.config.Clock.Now())
	knownDead := held.Claimed && t.config.Claimed
	if left <= 0 || knownDead || epoch == ownLease {
		return nil
	}
	return fmt.Errorf("%w: another writer holds its lease, which ends in %v unless that writer is alive",
		device.ErrLocked, left.Round(shownPrecision))
}

func (t *Tenure) setMine(mine bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mine = mine
}

// Renew extends the lease, unless the store has been taken over.
func (t *Tenure) Renew() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.mine {
		return device.ErrClosed
	}
	c := &t.config
	until := c.Clock.Now().Add(c.Term)
	superseded, err := t.superseded()
	if err != nil {
		return err
	}
	if superseded {
		t.fenced.Store(true)
		return storeerr.ErrFenced
	}
	if err := (lease.Writer{Until: until, Claimed: c.Claimed}).Write(c.Device, c.Origin.Store, c.Origin.Epoch); err != nil {
		return err
	}
	t.until.Store(int64(until.Sub(t.start)))
	return nil
}

func (t *Tenure) superseded() (bool, error) {
	return manifest.Superseded(t.config.Device, t.config.Origin.Store, t.config.Origin.Epoch)
}

// Check keeps a writer that was paused from acknowledging writes that can no longer become durable.
func (t *Tenure) Check() error {
	switch {
	case t.Fenced():
		return storeerr.ErrFenced
	case t.config.Clock.Now().Sub(t.start) < time.Duration(t.until.Load()):
		return nil
	}
	// A full device is no reason to refuse a delete.
	if err := t.Renew(); !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	return nil
}

// Fenced reports whether the store is known to have been taken over. A nil tenure never is.
func (t *Tenure) Fenced() bool { return t != nil && t.fenced.Load() }

// NoteFailure looks into an error that speaks of a fence. It may be that of a relative which this store had open.
func (t *Tenure) NoteFailure(err error) {
	if !errors.Is(err, storeerr.ErrFenced) {
		return
	}
	if superseded, _ := t.superseded(); superseded {
		t.fenced.Store(true)
	}
}

// ExplainMissing returns ErrFenced for a record that the next writer may have collected, and else err.
func (t *Tenure) ExplainMissing(_ *readstate.State, err error) error {
	if superseded, _ := t.superseded(); superseded {
		return storeerr.ErrFenced
	}
	return err
}

// End gives the lease up.
func (t *Tenure) End() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.mine {
		return nil
	}
	t.mine = false
	return lease.Release(t.config.Device, t.config.Origin.Store, t.config.Origin.Epoch)
}
