package kvrangedb

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/simkv" // directories, "sim:" and "mem:"
	"github.com/kvrangedb/kvr/internal/arraymember"
	"github.com/kvrangedb/kvr/internal/manifest"
	"github.com/kvrangedb/kvr/internal/pack"
	"github.com/kvrangedb/kvr/internal/record"
	"github.com/kvrangedb/kvr/lsmindex"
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
	access := device.ReadWrite
	if opts.ReadOnly {
		access = device.ReadOnly
	}
	unclaim, err := dev.Claim(access)
	if err != nil {
		return nil, err
	}
	db := &DB{
		dev: dev, limits: dev.Limits(), atOpen: dev.Counters(), opts: opts,
		stop: make(chan struct{}), wake: make(chan struct{}, 1),
		release: func() error {
			unclaim()
			return closeDevice()
		},
	}
	db.commits.settled.L = &db.commits.mu
	if err := db.load(); err != nil {
		unclaim()
		return nil, err
	}
	db.values = newValueCache(cmp.Or(opts.ValueCacheSize, db.defaultValueCache()))
	if db.log != nil && !opts.manual {
		db.startBackground()
	}
	return db, nil
}

func (db *DB) defaultValueCache() int64 {
	if db.limits.QueueDepth <= 1 {
		return 0
	}
	return defaultValueCache
}

func (db *DB) load() error {
	if err := db.loadSuper(); err != nil {
		return err
	}
	usage, err := db.dev.Usage()
	if err != nil {
		return err
	}
	if !db.opts.ReadOnly && db.limits.UsageUnreliable {
		usage.Capacity = db.useBallast(usage.Capacity)
	}
	db.sizes = newSizes(db.opts.MemtableSize, usage.Capacity)
	if err := db.recover(); err != nil || db.opts.ReadOnly {
		return err
	}
	// A full device must still open. Writes then fail until the epoch can begin.
	if err := db.beginEpoch(); !errors.Is(err, ErrNoSpace) {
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
		err = manifest.CreateSuper(db.dev, db.store, manifest.Super{
			Shared: db.opts.Shared || db.limits.Remote,
			Seed:   cmp.Or(db.opts.seed, rand.Uint64()),
			Layout: pack.Layout{PackSize: min(max(db.limits.OptimalValue, manifest.MinSpan), span, pack.MaxPackSize), Span: span},
		})
		if err == nil {
			db.super, err = manifest.LoadSuper(db.dev, db.store)
		}
	}
	switch {
	case err != nil:
		return err
	case db.opts.Shared && !db.super.Shared:
		return fmt.Errorf("%w: Shared is set, and the store was made without it", ErrOptions)
	case !db.opts.ReadOnly && db.super.Layout.Span+pack.HeaderSize > db.limits.MaxValue:
		return fmt.Errorf("%w: the store has records of up to %d bytes, and the device now takes only %d",
			ErrIncompatible, db.super.Layout.Span+pack.HeaderSize, db.limits.MaxValue)
	}
	return nil
}

func (db *DB) newIndex() *lsmindex.Index {
	config := lsmindex.Config{
		Objects:         db.objects,
		CacheSize:       db.opts.IndexCacheSize,
		BlockSize:       db.sizes.block,
		PartitionKeys:   db.sizes.partitionKeys,
		PartitionBytes:  db.sizes.partitionBytes,
		KeptBytes:       db.sizes.memtable * 15 / 100,
		RewriteBytes:    int(db.sizes.step),
		LoadParallelism: max(db.limits.QueueDepth, runtime.GOMAXPROCS(0)),
		Weigh:           func(e *lsmindex.Entry) int64 { return int64(locate(e).Length) },
		Wake:            db.wakeWorker,
	}
	if db.opts.manual {
		config.LoadParallelism = 1
	}
	if !db.opts.DisableRangeFilter {
		config.Filter = &db.opts.RangeFilter
	}
	return lsmindex.New(config)
}

// first returns the start of one of this epoch's streams.
func (db *DB) first(kind record.Kind) record.ID {
	return record.ID{Kind: kind, Store: db.store, Epoch: db.epoch}
}
