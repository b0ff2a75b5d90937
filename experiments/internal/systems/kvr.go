package systems

import (
	"context"

	"github.com/kvrangedb/kvr/internal/base/memory"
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
	if cfg.SmallValues {
		opts.MemtableSize = int(cfg.Memtable)
	}
	switch {
	case cfg.Cache == 0:
		opts.IndexCacheSize = -1
	case cfg.Strict:
		opts.Memory, opts.ValueCacheSize = budgetForCaches(cfg.Cache), 0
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

// A budget leaves its caches one part in this many, however much else is charged to it.
const budgetsPerCache = 8

// budgetForCaches returns a budget that is all taken, so that caches get just their least share. Memtables and buffers
// then come on top of them, as they do in the other systems.
func budgetForCaches(bytes int64) *kvrangedb.Budget {
	budget := memory.NewBudget(budgetsPerCache * bytes)
	budget.NewAccount().Charge(memory.Buffers, budget.Limit()-bytes)
	return (*kvrangedb.Budget)(budget)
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

// Cached implements Cacher.
func (e *KVRangeDB) Cached() int64 {
	s := e.Stats()
	return s.IndexCache.Bytes + s.ValueCache.Bytes + s.Index.ViewBytes + s.Index.RangeFilterBytes + s.Index.TranslationFilterBytes
}

// Busy implements Engine.
func (e *KVRangeDB) Busy() bool { return false }
