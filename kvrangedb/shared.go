package kvrangedb

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// Refresh makes a replica show all that its writer has put on the device, which includes all that it has synced.
// A replica does so by itself ten times a second. On other stores Refresh does nothing.
func (db *DB) Refresh() error {
	if db.follower == nil {
		return db.queries.Err()
	}
	return db.follower.Refresh()
}

// Split moves the keys from key on into a new store on the same device, which [Options.Name] then opens, with a
// writer of its own. Each refuses to get or write the other's keys, with ErrKeyRange. No value is copied: the two share their
// records until neither needs them. The index of the keys that move is read once.
//
// Split, Merge and Checkpoint are for shared stores, and each is atomic over a crash. One that fails on a device
// error may still take effect: [DB.Family] tells.
func (db *DB) Split(ctx context.Context, key []byte, name string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	if err := db.mayHandOver(ctx); err != nil {
		return err
	}
	return db.handovers.Split(slices.Clone(key), name)
}

// Checkpoint makes a read-only store on the same device that holds what this one does now, and copies nothing.
// [Options.Name] and [Options.ReadOnly] open it. It keeps its records until [DB.DropCheckpoint].
func (db *DB) Checkpoint(ctx context.Context, name string) error {
	if err := db.mayHandOver(ctx); err != nil {
		return err
	}
	return db.handovers.Checkpoint(name)
}

// Merge takes over the keys of the named store, whose range must adjoin this one's, and which must have no writer.
// That store then no longer exists. No value is copied.
func (db *DB) Merge(ctx context.Context, name string) error {
	if err := db.mayHandOver(ctx); err != nil {
		return err
	}
	return db.handovers.Merge(name)
}

// DropCheckpoint deletes a checkpoint, and the records that it alone had.
func (db *DB) DropCheckpoint(ctx context.Context, name string) error {
	if err := db.mayHandOver(ctx); err != nil {
		return err
	}
	return db.handovers.DropCheckpoint(name)
}

func (db *DB) mayHandOver(ctx context.Context) error {
	if err := errors.Join(db.writable(), ctx.Err(), db.layer.flush()); err != nil {
		return err
	}
	if !db.super.Shared {
		return fmt.Errorf("%w: the store is not a shared one; dump it, and load it into one that is", ErrOptions)
	}
	return nil
}

// StoreInfo describes one of the stores on a device.
type StoreInfo struct {
	// Name is what [Options.Name] opens it by.
	Name string
	// Keys is the keys that it may hold.
	Keys       KeyRange
	Checkpoint bool
}

// Family lists, by name, this store and all that are related to it through splits, merges and checkpoints.
func (db *DB) Family() ([]StoreInfo, error) {
	if db.states.Closed() {
		return nil, ErrClosed
	}
	found, err := db.family.List()
	if err != nil {
		return nil, db.states.OrClosed(err)
	}
	var stores []StoreInfo
	for _, s := range found {
		stores = append(stores, StoreInfo{s.Name, KeyRange(s.Keys), s.Checkpoint})
	}
	return stores, nil
}
