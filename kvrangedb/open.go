package kvrangedb

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/simkv" // directories, "sim:" and "mem:"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Open opens the store at a location, and makes one if there is none. A location is a directory, or SCHEME:ADDRESS
// as [device.Open] takes it. Nil options are the defaults.
func Open(location string, opts *Options) (*DB, error) {
	resolved, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	dev, err := device.Open(location, resolved.mode())
	if err != nil {
		return nil, err
	}
	db, err := open(dev, resolved, dev.Close)
	if err != nil {
		return nil, errors.Join(err, dev.Close())
	}
	return db, nil
}

// OpenDevice is Open on a device that the caller has opened, and closes after the store.
func OpenDevice(dev device.Device, opts *Options) (*DB, error) {
	resolved, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	if dev == nil {
		return nil, fmt.Errorf("%w: the device is nil", ErrOptions)
	}
	return open(dev, resolved, func() error { return nil })
}

func open(dev device.Device, opts Options, closeDevice func() error) (*DB, error) {
	db := &DB{
		dev: dev, limits: dev.Limits(), atOpen: dev.Counters(), opts: opts, store: manifest.StoreNumber(opts.Name),
		stop: make(chan struct{}), wake: make(chan struct{}, 1),
	}
	db.commits.settled.L = &db.commits.mu
	unclaim, err := db.claim()
	if err != nil {
		return nil, err
	}
	db.release = func() error {
		unclaim()
		return closeDevice()
	}
	if err := db.load(); err != nil {
		_ = db.leave() // a lease that stays runs out
		unclaim()
		return nil, err
	}
	db.values = newValueCache(cmp.Or(opts.ValueCacheSize, db.defaultValueCache()), db.super.Layout.PackSize)
	if !opts.manual {
		db.startBackground()
	}
	return db, nil
}

// claim keeps other openers out of an unshared store, and reads the superblock. A shared store needs no claim, but
// a writer that gets one need not wait for the lease of a dead writer that had it.
func (db *DB) claim() (unclaim func(), err error) {
	none := func() {}
	if db.opts.opener != nil {
		db.tenure.claimed = db.opts.opener.tenure.claimed
		return none, db.loadSuper()
	}
	access := device.ReadWrite
	if db.opts.ReadOnly {
		access = device.ReadOnly
	}
	unclaim, err = db.dev.Claim(access)
	if errors.Is(err, ErrLocked) {
		if super, _ := manifest.LoadSuper(db.dev, db.store); super.Shared || db.opts.Name != "" {
			return none, db.loadSuper()
		}
	}
	if err != nil {
		return nil, err
	}
	if err = db.loadSuper(); err != nil || db.super.Shared && db.opts.ReadOnly {
		unclaim()
		return none, err
	}
	db.tenure.claimed = !db.limits.Remote
	return unclaim, nil
}

func (db *DB) defaultValueCache() int64 {
	if db.limits.QueueDepth <= 1 {
		return 0
	}
	return defaultValueCache
}

func (db *DB) load() error {
	usage, err := db.dev.Usage()
	if err != nil {
		return err
	}
	if db.opts.opener == nil && !db.opts.ReadOnly && db.limits.UsageUnreliable {
		usage.Capacity = db.useBallast(usage.Capacity)
	}
	db.sizes = newSizes(db.opts.MemtableSize, usage.Capacity)
	if db.super.Shared {
		// A split copies up to half a partition.
		db.sizes.partitionKeys = min(db.sizes.partitionKeys, 64<<10)
	}
	if err = db.recover(); errors.Is(err, ErrNoSpace) && db.makeRoomToFence() == nil {
		err = db.recover()
	}
	if err != nil || db.opts.ReadOnly {
		return err
	}
	// A full device must still open. Writes then fail until the epoch can begin.
	if err = db.beginEpoch(); err == nil {
		err = db.finishHandover()
	} else if errors.Is(err, ErrNoSpace) {
		// The epoch's manifest would have flushed what a killed process left.
		db.recoveryUnflushed.Store(true)
		err = db.syncLog()
	}
	if !errors.Is(err, ErrNoSpace) {
		return err
	}
	return nil
}

// loadSuper reads the superblock, after making the store if there is none.
func (db *DB) loadSuper() error {
	if err := db.limits.Check(record.KeySize, pack.HeaderSize+manifest.MinSpan); err != nil {
		return fmt.Errorf("%w: the device is too limited: %w", ErrIncompatible, err)
	}
	switch member, err := db.dev.Exist([]byte(arraymember.Key)); {
	case err != nil:
		return err
	case member:
		return fmt.Errorf("%w: the device is one member of an array; open the whole array", ErrIncompatible)
	}
	var err error
	db.super, err = manifest.LoadSuper(db.dev, db.store)
	if errors.Is(err, ErrNoStore) && db.opts.mode() == device.OpenOrCreate {
		span := min(db.limits.MaxValue-pack.HeaderSize, manifest.MaxSpan)
		super := manifest.Super{
			Name:   db.opts.Name,
			Shared: db.opts.Shared || db.limits.Remote,
			Seed:   cmp.Or(db.opts.seed, rand.Uint64()),
			Layout: pack.Layout{PackSize: min(max(db.limits.OptimalValue, manifest.MinSpan), span, pack.MaxPackSize), Span: span},
		}
		if db.opts.opener != nil {
			super.Layout = db.opts.opener.super.Layout
		}
		if err = manifest.CreateSuper(db.dev, db.store, super); err == nil {
			db.super, err = manifest.LoadSuper(db.dev, db.store)
		}
	}
	switch {
	case errors.Is(err, ErrNoStore) && db.opts.Name != "":
		return db.noSuchName()
	case err != nil:
		return err
	case db.super.Name != db.opts.Name:
		return fmt.Errorf("%w: the name %q has the same number as the store %q; choose another", ErrOptions, db.opts.Name, db.super.Name)
	case db.opts.opener != nil && db.super.Layout != db.opts.opener.super.Layout:
		return fmt.Errorf("%w: the two stores have records of different sizes", ErrIncompatible)
	case db.opts.Shared && !db.super.Shared && !db.opts.partial:
		return fmt.Errorf("%w: Shared is set, and the store was made without it", ErrOptions)
	case !db.opts.ReadOnly && db.limits.Check(record.KeySize, db.super.Layout.Span+pack.HeaderSize) != nil:
		return fmt.Errorf("%w: the store has records of up to %d bytes, and the device now takes only %d",
			ErrIncompatible, db.super.Layout.Span+pack.HeaderSize, max(db.limits.MaxValue, db.limits.OversizeValue))
	}
	return nil
}

func (db *DB) newIndex() *lsm.Index {
	config := lsm.Config{
		Objects:         db.objects,
		CacheSize:       db.opts.IndexCacheSize,
		BlockSize:       db.sizes.block,
		PartitionKeys:   db.sizes.partitionKeys,
		PartitionBytes:  db.sizes.partitionBytes,
		KeptBytes:       db.sizes.memtable * 15 / 100,
		RewriteBytes:    int(db.sizes.step),
		LoadParallelism: max(db.limits.QueueDepth, runtime.GOMAXPROCS(0)),
		Weigh:           func(e *lsm.Entry) int64 { return int64(locate(e).Length) },
		Wake:            db.wakeWorker,
	}
	if db.opts.manual {
		config.LoadParallelism = 1
	}
	if !db.opts.DisableRangeFilter {
		config.Filter = &db.opts.RangeFilter
	}
	return lsm.New(config)
}

// first returns the start of one of this epoch's streams.
func (db *DB) first(kind record.Kind) record.ID {
	return record.ID{Kind: kind, Store: db.store, Epoch: db.epoch}
}
