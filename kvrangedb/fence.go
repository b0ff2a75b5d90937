package kvrangedb

// A shared store has one writer because the writer of a new epoch seals the old one: it fills, only-if-absent, the
// slots of the next manifest and the next log record. The old writer can then make nothing durable. It may still
// delete what its own manifests dropped, which the new writer has no use for either.
//
// The lease only decides when it is fair to do that.

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// tenure is the lease of a shared store's writer.
type tenure struct {
	// claimed is set if the device's claim is held on this store's behalf.
	claimed bool
	fenced  atomic.Bool
	// The lease is good until this long after start.
	start time.Time
	until atomic.Int64

	mu    sync.Mutex
	ended bool
}

// takeOver makes this the writer of a shared store whose newest manifest was head. Unless that was a clean end, it
// fences the earlier writers, and returns what is then the last manifest.
func (db *DB) takeOver(head manifest.Head, m *manifest.Manifest) (manifest.Head, *manifest.Manifest, error) {
	held, err := lease.ReadWriter(db.dev, db.store, head.LastEpoch)
	if err != nil {
		return head, nil, err
	}
	dead := held.Claimed && db.tenure.claimed || head.LastEpoch == db.opts.ownLease || db.opts.force
	if left := time.Until(held.Until); left > 0 && !dead {
		return head, nil, fmt.Errorf("%w: another writer holds its lease, which ends in %v unless that writer is alive",
			ErrLocked, left.Round(100*time.Millisecond))
	}
	// The lease goes first, so that no epoch is ever without one.
	db.tenure.start = time.Now()
	if err := db.renewLease(); err != nil {
		return head, nil, err
	}
	if err := db.work.manifests.Take(); errors.Is(err, ErrFenced) {
		db.tenure.ended = true // the lease is the other's
		return head, nil, fmt.Errorf("%w: another writer is opening it", ErrLocked)
	} else if err != nil {
		return head, nil, err
	}
	if !m.Clean || head.ID.Epoch != head.LastEpoch {
		if err := errors.Join(lease.Release(db.dev, db.store, head.LastEpoch), db.work.manifests.SealEarlier()); err != nil {
			return head, nil, err
		}
		return manifest.Newest(db.dev, db.objects, db.store)
	}
	return head, m, nil
}

// makeRoomToFence deletes, on a full device, the trash of the newest manifest.
func (db *DB) makeRoomToFence() error {
	head, m, err := db.findManifest()
	// The attempt that failed must not keep the next one out.
	if err = errors.Join(err, lease.Release(db.dev, db.store, db.epoch)); err != nil {
		return err
	}
	w := &db.work
	w.family = m.Family
	w.loadTrash(m)
	w.trashIsDurable(head.ID)
	return db.emptyTrash()
}

// sealLog ends the log that tail has read, and reads on if its writer gets in first.
func (db *DB) sealLog(tail *commitlog.Tail) error {
	for !tail.Sealed {
		if sealed, err := commitlog.Seal(db.dev, tail.Gap); sealed || err != nil {
			return err
		}
		if err := tail.Extend(db.dev); err != nil {
			return err
		}
	}
	return nil
}

// renewLease extends the lease, unless the store has been taken over.
func (db *DB) renewLease() error {
	t := &db.tenure
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended {
		return ErrClosed
	}
	now := time.Now()
	if superseded, err := manifest.Superseded(db.dev, db.store, db.epoch); err != nil {
		return err
	} else if superseded {
		t.fenced.Store(true)
		return ErrFenced
	}
	if err := (lease.Writer{Until: now.Add(db.opts.Lease), Claimed: t.claimed}).Write(db.dev, db.store, db.epoch); err != nil {
		return err
	}
	t.until.Store(int64(now.Add(db.opts.Lease).Sub(t.start)))
	return nil
}

// checkLease keeps a writer that was paused from acknowledging writes that can no longer become durable.
func (db *DB) checkLease() error {
	switch t := &db.tenure; {
	case t.fenced.Load():
		return ErrFenced
	case time.Since(t.start) < time.Duration(t.until.Load()):
		return nil
	}
	// A full device is no reason to refuse a delete.
	if err := db.renewLease(); !errors.Is(err, ErrNoSpace) {
		return err
	}
	return nil
}

func (db *DB) keepLease() {
	for db.sleep(db.opts.Lease/4) && !db.tenure.fenced.Load() {
		db.report("renewing the lease", db.renewLease())
	}
}

func (db *DB) endLease() error {
	t := &db.tenure
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ended || t.start.IsZero() {
		return nil
	}
	t.ended = true
	return lease.Release(db.dev, db.store, db.epoch)
}
