package systems

import (
	"context"

	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

type kvrVariant struct{ packing, prefetch, valueCache bool }

func (v kvrVariant) open(site *Site, cfg Config) (Engine, error) {
	if cfg.Defaults {
		return v.openWithDefaults(site.Dir, cfg)
	}
	dev, err := site.device(kvDrive, nil)
	if err != nil {
		return nil, err
	}
	opts := &kvrangedb.Options{
		Memory:             cfg.Budget,
		IndexCacheSize:     cfg.Cache,
		ValueCacheSize:     -1,
		MemtableSize:       int(cfg.Memtable / 4),
		RangeFilter:        cfg.Filter,
		DisableRangeFilter: cfg.NoFilter,
		DisablePacking:     !v.packing,
		DisablePrefetch:    !v.prefetch,
	}
	switch {
	case cfg.Cache == 0:
		opts.IndexCacheSize = -1
	case site.Model: // a directory has no value cache by default, and a drive has
		opts.IndexCacheSize, opts.ValueCacheSize = cfg.Cache-cfg.Cache/5, cfg.Cache/5 // the defaults' proportion
		if cfg.Skewed {
			opts.IndexCacheSize, opts.ValueCacheSize = opts.ValueCacheSize, opts.IndexCacheSize
		}
	}
	db, err := kvrangedb.OpenDevice(dev, opts)
	if err != nil {
		return nil, err
	}
	return &KVRangeDB{db, kvdb.New(db), v.packing}, nil
}

func (v kvrVariant) openWithDefaults(dir string, cfg Config) (Engine, error) {
	opts := &kvrangedb.Options{SyncWrites: cfg.Synced, Memory: cfg.Budget}
	if cfg.Memtable < FullMemtable {
		opts.MemtableSize = int(cfg.Memtable / 4)
	}
	if v.valueCache {
		opts.ValueCacheSize = cfg.Cache / 4 // 64 MiB at full scale
	}
	db, err := kvrangedb.Open(dir, opts)
	if err != nil {
		return nil, err
	}
	return &KVRangeDB{db, kvdb.New(db), true}, nil
}

// KVRangeDB is the engine of the KVR systems.
type KVRangeDB struct {
	*kvrangedb.DB
	store   kv.Store
	packing bool
}

// Get implements Engine.
func (e *KVRangeDB) Get(key, scratch []byte, visit func([]byte)) error {
	value, err := e.AppendValue(scratch[:0], key)
	if err == nil {
		visit(value)
	}
	return err
}

// NewIter implements Engine.
func (e *KVRangeDB) NewIter(opts kv.IterOptions) (kv.Iterator, error) { return e.store.NewIter(opts) }

// Write implements Engine.
func (e *KVRangeDB) Write(changes []Change) error {
	var b kvrangedb.Batch
	for _, c := range changes {
		if c.Delete {
			b.Delete(c.Key)
		} else {
			b.PutWith(c.Key, c.Value, kvrangedb.PutOptions{Tag: c.Tag})
		}
	}
	return e.Apply(&b)
}

// Compact implements Engine.
func (e *KVRangeDB) Compact() error { return e.DB.Compact(context.Background()) }

// Busy implements Engine.
func (e *KVRangeDB) Busy() bool { return false }
