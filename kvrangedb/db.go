package kvrangedb

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// DB is an open store. It is safe for many goroutines.
type DB struct {
	// Locks are taken in the order space.mu, work.mu, commits.mu, retired.mu. Readers take none.

	dev      device.Device
	limits   device.Limits
	atOpen   device.Counters
	release  func() error
	opts     Options
	sizes    sizes
	super    manifest.Super
	store    uint32
	epoch    uint32
	objects  *record.Objects
	index    *lsm.Index
	log      *commitlog.Log // nil if read-only
	values   *valueCache    // nil if there is none
	replica  *replica       // nil unless it is one
	salvaged []Damage       // what Options.Salvage let the open pass over

	current atomic.Pointer[state]
	closed  atomic.Bool
	// recoveryUnflushed is set while what was recovered may be in the device's cache alone.
	recoveryUnflushed atomic.Bool

	stop       chan struct{}
	wake       chan struct{}
	background sync.WaitGroup

	_       [64]byte // what follows changes with every commit; what is above is loaded by every read
	commits commits
	space   space
	work    work
	tenure  tenure
	retired retired
	meters  meters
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
	case db.closed.Load():
		return ErrClosed
	case db.log == nil:
		return ErrReadOnly
	case db.super.Shared:
		return db.checkLease()
	}
	return nil
}

// Sync returns once everything written before the call is durable.
func (db *DB) Sync() error {
	if db.closed.Load() {
		return ErrClosed
	}
	if db.log == nil {
		return nil
	}
	return db.syncLog()
}

func (db *DB) syncLog() error {
	if db.recoveryUnflushed.Load() {
		if err := db.dev.Flush(); err != nil {
			return fmt.Errorf("flush what was recovered: %w", err)
		}
		db.recoveryUnflushed.Store(false)
	}
	db.commits.mu.Lock()
	end := db.log.End()
	db.commits.mu.Unlock()
	return db.log.Sync(end)
}

// Close makes everything durable and releases the store. Its snapshots and iterators then give ErrClosed, and so
// does a second Close.
func (db *DB) Close() error {
	db.commits.mu.Lock()
	wasClosed := db.closed.Swap(true)
	db.commits.mu.Unlock()
	if wasClosed {
		return ErrClosed
	}
	close(db.stop)
	db.background.Wait()
	var err error
	if db.log != nil {
		err = db.shutDown()
	}
	db.values.close()
	return errors.Join(err, db.leave(), db.release())
}

// shutDown leaves the store with nothing to replay. If only that fails, and for want of room, nothing is lost.
func (db *DB) shutDown() error {
	db.work.mu.Lock()
	defer db.work.mu.Unlock()
	defer db.log.Wait()
	defer db.dropSpareMemory()
	db.sealActive()
	if err := db.syncLog(); err != nil {
		return err
	}
	if err := db.finishWork(); !errors.Is(err, ErrNoSpace) {
		return err
	}
	return nil
}

// leave tells the other users of a shared store that this one has gone.
func (db *DB) leave() error {
	if db.replica == nil {
		return db.endLease()
	}
	db.work.mu.Lock()
	defer db.work.mu.Unlock()
	return db.replica.pin.Release()
}
