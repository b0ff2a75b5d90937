package kvrangedb

// A replica is a shared store opened read-only. It follows the manifests and the log, whose records never change,
// so whatever it reads is right or missing. A pin asks the writer to keep what the replica's readers still see.

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

const followInterval = 100 * time.Millisecond

// replica is what following takes. It is under work.mu.
type replica struct {
	// The log after the current state's manifest, and how much of it the state's first table has.
	tail    *commitlog.Tail
	applied int

	pin      *lease.Pin
	pinned   record.ID
	pinnedAt time.Time
	// When the last refresh that succeeded began.
	caughtUp atomic.Pointer[time.Time]
}

func (db *DB) openReplica() (err error) {
	db.replica = &replica{pin: lease.NewPin(db.dev, db.store)}
	db.install(&state{index: db.index.Empty(), tables: []*table{db.newTable(0, 0)}})
	db.commits.active = db.current.Load().tables[0]
	// A log that is being written can look damaged for a moment.
	for range 5 {
		if err = db.Refresh(); !isDamage(err) {
			break
		}
	}
	return err
}

// Refresh makes a replica show all that its writer has put on the device, which includes all that it has synced.
// A replica does so by itself ten times a second. On other stores Refresh does nothing.
func (db *DB) Refresh() error {
	if db.replica == nil {
		return db.maintain(func() error { return nil })
	}
	return db.maintain(func() error {
		start := time.Now()
		// What is dropped after the pin is in place is kept, so the pin comes before the manifest is looked for.
		db.renewPin(start)
		if err := db.catchUpWithWriter(); err != nil {
			db.replica.tail = nil
			return err
		}
		db.replica.caughtUp.Store(&start)
		return nil
	})
}

func (db *DB) follow() {
	for failing := false; db.sleep(followInterval); {
		err := db.Refresh()
		if !failing {
			db.report("following the writer", err)
		}
		failing = err != nil
	}
}

func (db *DB) renewPin(now time.Time) {
	r, oldest := db.replica, db.current.Load().manifest
	for _, s := range db.oldReaders() {
		if s.manifest.Compare(oldest) < 0 {
			oldest = s.manifest
		}
	}
	if oldest == r.pinned && now.Sub(r.pinnedAt) < db.opts.Lease/4 {
		return
	}
	// Without a pin, as on a device that it may not write, a replica works all the same, with less time to read.
	if err := r.pin.Hold(oldest, now.Add(db.opts.Lease)); err != nil && !errors.Is(err, ErrReadOnly) {
		db.report("pinning the replica's view", err)
	}
	r.pinned, r.pinnedAt = oldest, now
}

func (db *DB) catchUpWithWriter() error {
	r, old := db.replica, db.current.Load()
	head, err := manifest.Find(db.dev, db.store)
	if err != nil {
		return err
	}
	if r.tail == nil || head.ID != old.manifest {
		return db.followManifest(old)
	}
	if err := r.tail.Extend(db.dev); err != nil {
		return err
	}
	ops := r.tail.Ops[r.applied:]
	if t := old.tables[0]; t.Fits(roomFor(ops), len(ops)) {
		t.replay(ops)
		r.applied += len(ops)
		return nil
	}
	s := *old
	s.tables = s.tables[1:]
	db.publishReplica(&s)
	return nil
}

func (db *DB) followManifest(old *state) error {
	r, w := db.replica, &db.work
	head, m, err := manifest.Newest(db.dev, db.objects, db.store)
	if err == nil {
		err = db.checkExists(m)
	}
	if err != nil {
		return err
	}
	s := &state{manifest: head.ID}
	if s.index, _, err = db.index.Load(m.Directory, lsm.LoadOptions{Previous: old.index}); err != nil {
		return err
	}
	stretches, err := ledger.Load(db.objects, m.Ledger)
	if err != nil {
		return err
	}
	w.closedLogs = nil
	if _, err := db.replayClosed(s, m); err != nil {
		return err
	}
	first := record.ID{Kind: record.Log, Store: db.store, Epoch: head.ID.Epoch, Number: m.LogStart}
	if s.tail = first; r.tail != nil && r.tail.Advance(first) {
		err = r.tail.Extend(db.dev)
	} else {
		r.tail, err = commitlog.Read(db.dev, db.super.Layout, first, commitlog.ToEnd)
	}
	if order := head.ID.Compare(old.manifest); err == nil && (order < 0 || order == 0 && len(r.tail.Ops) < r.applied) {
		err = fmt.Errorf("%w: the device now shows less than it did", ErrStale)
	}
	if err != nil {
		return err
	}
	w.ledger, w.family = stretches, m.Family
	db.publishReplica(s)
	return nil
}

// publishReplica makes s, with a new table for the tail on top, the current state.
func (db *DB) publishReplica(s *state) {
	r := db.replica
	t := &table{Table: memtable.New(2*roomFor(r.tail.Ops)+4<<10, 2*len(r.tail.Ops)+64)}
	t.replay(r.tail.Ops)
	r.applied, s.tables = len(r.tail.Ops), append([]*table{t}, s.tables...)
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	s.bounds = db.work.keys()
	db.publish(func(current *state) { *current = *s })
}

// explain says why a reader failed, where a missing record is no damage but another process's collection.
func (r *reader) explain(err error) error {
	if err == nil {
		return nil
	}
	db := r.db
	if err = db.orClosed(err); !db.super.Shared || !errors.Is(err, record.ErrMissing) {
		return err
	}
	if db.log != nil {
		if superseded, _ := manifest.Superseded(db.dev, db.store, db.epoch); superseded {
			return ErrFenced
		}
	} else if missing, _ := errors.AsType[record.Missing](err); missing.ID.SameStream(r.state.tail) && missing.ID.Number >= r.state.tail.Number {
		// A failover can take back a log record that was never acknowledged, until its writer stores it again.
		return ErrStale
	} else if head, findErr := manifest.Find(db.dev, db.store); findErr == nil && head.ID != r.state.manifest {
		return ErrStale
	}
	return err
}
