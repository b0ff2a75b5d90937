package kvrangedb

// Maintenance is flushing, compaction, write-back and collection. All of it runs under work.mu, in rounds, on the
// background goroutine or on a caller's that needs it. So the index has one writer, and what a step finds in the
// index is still so when the step changes it. Such a change is newer than the index and older than every memtable.

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
)

// work is what maintenance keeps between rounds.
type work struct {
	// begun is set once a manifest of this epoch is durable. Nothing else is written before.
	begun atomic.Bool

	mu sync.Mutex
	// What the next manifest will say, beside the current state.
	ledger     *ledger.Ledger
	directory  lsm.Directory
	closedLogs []manifest.ClosedLog
	logStart   uint64
	coldEnd    record.ID
	homeBytes  int64
	trash      []trash
	partial    bool
	family     manifest.Family

	manifests *manifest.Writer
	// The body of the last manifest that was written, or tried.
	body record.Ref
	// dirty is set if the durable manifest is behind. Unsettled is the bytes of index that it alone still needs.
	dirty     bool
	unsettled int64

	// The partitions in which write-back has done all that it could, by their first key.
	writtenBack map[string]attempt
	pace        pace
	repacking   int
	sortSpace   memtable.SortSpace
	// The layers that the family had when it was last read.
	familyLayers lsm.References
}

// goal is how far a round goes.
type goal struct {
	urge lsm.Urge
	// A partition is written back if one in this many of its keys is stale. 0 means any.
	staleShare int
	// Packs are collected while the garbage is more than this share of the live bytes, and some slack.
	garbageShare float64
	// paced bounds the rate of collection.
	paced bool
}

var (
	busyGoal    = goal{lsm.Routine, 4, 0.5, true}
	tidyGoal    = goal{lsm.Reclaim, 0, 0.25, true}
	idleGoal    = goal{lsm.Idle, 0, 0.25, true}
	restGoal    = goal{lsm.FoldAll, 0, 0.25, true}
	reclaimGoal = goal{lsm.FoldAll, 0, 0.03, false}
	compactGoal = goal{lsm.Rewrite, 0, 0.02, false}
)

// maintain runs a piece of maintenance.
func (db *DB) maintain(step func() error) error {
	db.work.mu.Lock()
	defer db.work.mu.Unlock()
	if db.closed.Load() {
		return ErrClosed
	}
	defer db.noteSpace()
	return db.orClosed(step())
}

// round flushes the sealed tables, and takes a step of each other kind of work that g calls for. It reports whether
// there may be more to do. One kind that fails does not keep the others from running.
func (db *DB) round(g goal) (more bool, err error) {
	if err := db.beginEpoch(); err != nil {
		return false, err
	}
	errs := []error{db.finishHandover()}
	for _, step := range []func(goal) (bool, error){db.flushSealed, db.compactIndex, db.writeBack, db.collect} {
		did, err := step(g)
		more, errs = more || did, append(errs, err)
	}
	if g.urge >= lsm.Idle {
		db.dropSpareMemory()
	}
	return more, errors.Join(append(errs, db.settle())...)
}

// dropSpareMemory lets go of what only makes the next flush cheaper.
func (db *DB) dropSpareMemory() {
	db.work.sortSpace = memtable.SortSpace{}
	db.forgetSpentTable()
}

// rounds runs rounds until g is reached. Writers that keep making work cannot keep it going for ever.
func (db *DB) rounds(ctx context.Context, g goal) error {
	stats := db.Stats()
	size := stats.LiveBytes + stats.GarbageBytes + stats.Index.StoredBytes
	more := true
	for left := 32 + 8*size/db.sizes.step; more && left > 0; left-- {
		if err := ctx.Err(); err != nil {
			return err
		}
		err := db.maintain(func() (err error) {
			more, err = db.round(g)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// catchUp does maintenance on behalf of a writer that finds every memtable full.
func (db *DB) catchUp() error {
	start := time.Now()
	defer func() { db.meters.stall(time.Since(start)) }()
	behind := func() bool { return len(db.current.Load().tables) > maxSealed }
	return db.maintain(func() error {
		if !behind() {
			return nil
		}
		before := db.meters.flushes.Load()
		if _, err := db.round(busyGoal); db.meters.flushes.Load() == before {
			return err
		}
		return nil
	})
}

// reclaim frees what space it can, on behalf of a writer that finds the device full.
func (db *DB) reclaim() error {
	err := db.sweep()
	if len(db.current.Load().tables) <= maxSealed {
		db.sealActive()
	}
	err = errors.Join(err, db.rounds(context.Background(), reclaimGoal))
	// Most readers are gone in a moment, and what they hold is no reason to refuse a write.
	readers := len(db.oldReaders())
	for wait := 0; wait < 20 && !db.opts.manual && len(db.oldReaders()) > 0; wait++ {
		time.Sleep(time.Millisecond)
	}
	if err == nil && !db.opts.manual && (readers == 0 || len(db.oldReaders()) < readers) {
		err = db.rounds(context.Background(), reclaimGoal)
	}
	return err
}

// finishWork is the last maintenance before the store closes. It folds what one step can, so that reads after the
// next open start fast.
func (db *DB) finishWork() error {
	if err := db.beginEpoch(); err != nil {
		return err
	}
	if _, err := db.flushSealed(idleGoal); err != nil {
		return err
	}
	// The index of a pending store is also the other store's, and must stay as it is.
	if db.meters.flushes.Load() > 0 && db.work.family.Pending.Epoch == 0 {
		if _, err := db.compactIndex(idleGoal); err != nil && !isDamage(err) {
			return err
		}
	}
	if len(db.work.family.Relatives) > 0 {
		if err := db.settle(); err != nil {
			return err
		}
	}
	if err := db.writeManifest(true); err != nil {
		return err
	}
	// The manifest still lists this trash, so nothing is lost if the deletes are.
	return errors.Join(db.emptyTrash(), db.work.manifests.Tidy())
}
