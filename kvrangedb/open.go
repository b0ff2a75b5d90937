package kvrangedb

import (
	"errors"
	"fmt"
	"time"

	"github.com/kvrangedb/kvr/device"
	_ "github.com/kvrangedb/kvr/device/simkv" // directories, "sim:" and "mem:"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Open opens the store at a location, and makes one if there is none. A location is a directory, or SCHEME:ADDRESS
// as [device.Open] takes it. Nil options are the defaults.
func Open(location string, opts *Options) (*DB, error) {
	resolved, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	o := &opening{opts: resolved, env: realWorld}
	db, err := o.openAt(location)
	return db, o.withWayOut(err)
}

// OpenDevice is Open on a device that the caller has opened, and closes after the store.
func OpenDevice(dev device.Device, opts *Options) (*DB, error) {
	return openDevice(dev, opts, realWorld)
}

func openDevice(dev device.Device, opts *Options, env environment) (*DB, error) {
	resolved, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	if dev == nil {
		return nil, fmt.Errorf("%w: the device is nil", ErrOptions)
	}
	o := &opening{dev: dev, opts: resolved, env: env}
	db, err := o.open(keepDevice)
	return db, o.withWayOut(err)
}

func keepDevice() error { return nil }

// opening is a store on its way to being open. It claims the device and reads the superblock (superblock.go), finds
// the newest manifest and replays the log (load.go), joins the parts (parts.go), and begins an epoch.
type opening struct {
	dev  device.Device
	opts Options
	env  environment
	// forBackup opens the destination of a backup: a new store, or one that an earlier backup left unfinished.
	forBackup bool
	// If another store of the device opens this one for a handover, by is its opening, and as what it expects.
	by *opening
	as shared.Relative

	store uint32
	super manifest.Super
	// claimed is set if the device's claim is held on the store's behalf.
	claimed  bool
	salvaged salvaged
	db       *DB
}

func (o *opening) openAt(location string) (db *DB, err error) {
	o.dev, err = device.Open(location, o.opts.mode())
	if err != nil {
		return nil, err
	}
	defer func() {
		if db == nil {
			err = errors.Join(err, o.dev.Close())
		}
	}()
	return o.open(o.dev.Close)
}

// open leaves nothing held if it fails, or if the device, which may be the caller's own, panics.
func (o *opening) open(closeDevice func() error) (opened *DB, _ error) {
	o.store = manifest.StoreNumber(o.opts.Name)
	atOpen := o.dev.Counters()
	unclaim, err := o.claim()
	if err != nil {
		return nil, err
	}
	db := &DB{atOpen: atOpen, opts: o.opts, super: o.super, clock: o.env.clock, release: func() error {
		unclaim()
		return closeDevice()
	}}
	o.db, db.memory = db, o.opts.Memory.shared().NewAccount()
	defer func() {
		if opened == nil {
			defer unclaim()
			db.memory.Close()
			_ = db.leave() // a lease that stays runs out
		}
	}()
	if err := o.start(); err != nil {
		return nil, err
	}
	db.salvaged, db.meter = o.salvaged, o.newMeter()
	db.values.Cache = o.newValueCache()
	if o.env.background {
		o.startBackground()
	}
	return db, nil
}

func (o *opening) start() error {
	if err := o.measureDevice(); err != nil {
		return err
	}
	if o.opts.Salvage {
		return o.loadRemains()
	}
	err := o.load()
	if errors.Is(err, ErrNoSpace) && o.makeRoomToFence() == nil {
		err = o.load()
	}
	if err != nil || o.opts.ReadOnly {
		return err
	}
	// A full device must still open. Writes then fail until the epoch can begin.
	if err := o.beginEpoch(); !errors.Is(err, ErrNoSpace) {
		return err
	}
	return nil
}

func (o *opening) beginEpoch() error {
	db := o.db
	defer db.gauge.Refresh()
	return db.catalog.Do(func() error {
		switch err := db.catalog.BeginEpoch(); {
		case errors.Is(err, ErrNoSpace):
			return db.commits.SyncRecovered()
		case err != nil:
			return err
		}
		return db.handovers.Finish()
	})
}

func (o *opening) newValueCache() *values.Cache {
	limits := o.dev.Limits()
	config := values.CacheConfig{
		Size: o.opts.ValueCacheSize, PackSize: o.super.Layout.PackSize, FastDevice: limits.ReadsFromMemory(), Memory: o.db.memory,
	}
	if config.Size == 0 && !config.FastDevice {
		config.Size = o.opts.cacheSize(defaultValueCache)
	}
	return values.NewCache(config)
}

const (
	// syncInterval keeps the promise that a commit is durable within a second.
	syncInterval = 200 * time.Millisecond
	// spaceInterval is how often the device is asked how full it is, which its other users can change.
	spaceInterval = time.Second
	// memoryInterval is how often the budget hears of memory that is not charged as it is taken.
	memoryInterval = 500 * time.Millisecond
	// censusInterval is how exact the age of the oldest reader is.
	censusInterval = time.Second
)

func (o *opening) startBackground() {
	db, group := o.db, o.db.background
	group.Every(spaceInterval, "measuring the device", func() error {
		db.gauge.Refresh()
		return nil
	})
	group.Every(memoryInterval, "measuring memory", func() error {
		db.meter.Tick()
		return nil
	})
	group.Every(censusInterval, "timing the readers", func() error {
		db.states.Census(db.clock.Now())
		return nil
	})
	if db.follower != nil {
		group.Every(shared.FollowInterval, "following the writer", db.follower.Refresh)
	}
	if db.tenure != nil {
		group.Every(o.opts.Lease/shared.RenewalsPerTerm, "renewing the lease", db.tenure.Renew)
	}
	if db.commits != nil {
		group.Every(syncInterval, "syncing the log", db.commits.Sync)
		group.Go(func() { db.commits.Log().KeepWritingOut(group.Stopping()) })
		group.UntilDone("sweeping up after a crash", db.sweep)
		db.scheduler.NewWorker(db.bell, db.tenure.Fenced).Start(group)
		db.bell.Ring()
	}
}

// openRelative opens another store of the device for writing, with no caches and no background work.
func (o *opening) openRelative(as shared.Relative) (*shared.Member, error) {
	if err := checkName(as.Name); err != nil {
		return nil, err
	}
	relative := &opening{dev: o.db.dev, opts: o.opts, env: o.env, by: o, as: as}
	relative.opts.Name, relative.opts.MustExist, relative.opts.Shared = as.Name, as.MustExist, true
	relative.opts.IndexCacheSize, relative.opts.ValueCacheSize = 0, -1
	relative.env.background = false
	if _, err := relative.open(keepDevice); err != nil {
		return nil, err
	}
	return relative.member(), nil
}
