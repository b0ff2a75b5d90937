package kvrangedb

import (
	"cmp"
	"context"
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/background"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/flush"
	"github.com/kvrangedb/kvr/kvrangedb/internal/footprint"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// DB is an open store. It is safe for many goroutines.
type DB struct {
	// A DB only joins its parts, and no field changes once it is open. Each part has its own state and lock. Those are
	// taken in the order gate, catalog, commits; readers take none.

	dev      device.Device
	atOpen   device.Counters
	release  func() error
	opts     Options
	super    manifest.Super
	origin   record.Origin
	clock    clock.Clock
	salvaged salvaged

	memory     *memory.Account
	meter      *footprint.Meter
	states     *readstate.States
	sizes      *sizing.Current
	gauge      *admission.Gauge
	objects    *record.Objects
	repairs    *record.Repairs
	index      index.Index
	values     *values.Source
	queries    *query.Engine
	catalog    *catalog.Catalog
	family     *shared.Family
	bell       *scheduler.Bell
	background *background.Group

	// These are nil if the store is read-only.
	commits   *commit.Committer
	flusher   *flush.Flusher
	writeBack *homes.WriteBack
	collector *gc.Collector
	// These two are nil if reordering is disabled.
	scattered *scatter.Inbox
	reorderer *gc.Reorderer
	sweeper   *recovery.Sweeper
	handovers *shared.Handovers
	scheduler *scheduler.Scheduler

	// The writer of a shared store has a tenure, and its replica a follower.
	tenure   *shared.Tenure
	follower *shared.Follower

	layer layer
}

// Reader is the reading methods of [DB], [Snapshot] and [Tx].
type Reader interface {
	Get(key []byte) ([]byte, error)
	AppendValue(dst, key []byte) ([]byte, error)
	GetMany(keys [][]byte) ([][]byte, error)
	NewIter(opts *IterOptions) (*Iterator, error)
}

var _ = []Reader{(*DB)(nil), (*Snapshot)(nil), (*Tx)(nil)}

func (db *DB) writable() error {
	switch {
	case db.states.Closed():
		return ErrClosed
	case db.commits == nil:
		return ErrReadOnly
	case db.tenure != nil:
		return db.tenure.Check()
	}
	return nil
}

// Sync returns once everything written before the call is durable.
func (db *DB) Sync() error {
	switch {
	case db.states.Closed():
		return ErrClosed
	case db.commits == nil:
		return nil
	}
	return cmp.Or(db.layer.flush(), db.commits.Sync())
}

// Compact makes the store as small, and as quick to read, as it can be. It flushes the memtable, merges the index,
// brings direct values home, puts scattered packs in key order, and gives all free space back, but for what open
// snapshots and iterators hold. Reads and writes go on meanwhile. If ctx ends, what was done so far stays.
//
// Space comes back without it. It is for after a bulk load or a purge, when scans should be at their fastest.
func (db *DB) Compact(ctx context.Context) error {
	if err := db.writable(); err != nil {
		return err
	}
	_ = db.layer.flush() // what does not fit is no reason not to make room
	return db.scheduler.Compact(ctx)
}

// sweep deletes what crashes have left behind, of this store and of relatives that no longer exist.
func (db *DB) sweep() error {
	if err := db.sweeper.Sweep(); err != nil {
		return err
	}
	return db.handovers.SweepRetired()
}

// beginLate begins the epoch of a store that was opened on a full device.
func (db *DB) beginLate() error {
	if db.catalog.Begun() {
		return nil
	}
	err := db.sweep()
	// Once the epoch has begun, reclaiming may find the room that the rest of the sweep lacked.
	if errors.Is(err, ErrNoSpace) && db.catalog.Begun() {
		return nil
	}
	return err
}

// Close makes everything durable and releases the store. Its snapshots and iterators then give ErrClosed, and so
// does a second Close.
func (db *DB) Close() error {
	_ = db.layer.flush() // its own Close reports that
	first := db.states.Close()
	if !first {
		return ErrClosed
	}
	db.background.Stop()
	db.repairs.Stop()
	var err error
	if db.scheduler != nil {
		err = db.scheduler.ShutDown()
	}
	db.values.Cache.Close()
	db.memory.Close()
	return errors.Join(err, db.leave(), db.release())
}

// leave tells the other users of a shared store that this one has gone.
func (db *DB) leave() error {
	switch {
	case db.tenure != nil:
		return db.tenure.End()
	case db.follower != nil:
		return db.follower.End()
	}
	return nil
}
