package systems

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/kvrangedb/kvr/internal/kv"
)

func openPebble(site *Site, cfg Config) (Engine, error) {
	return startPebble(site.Dir, pebbleOptions(cfg, indexBytes(site.Dir)), cfg)
}

func openPebbleSeparated(site *Site, cfg Config) (Engine, error) {
	opts := pebbleOptions(cfg, indexBytes(site.Dir))
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{
			Enabled:               true,
			MinimumSize:           separateFrom,
			MaxBlobReferenceDepth: 10,
			RewriteMinimumAge:     5 * time.Minute,
			TargetGarbageRatio:    0.2,
		}
	}
	return startPebble(site.Dir, opts, cfg)
}

// indexBytes estimates the index and filter blocks of the tables in dir.
func indexBytes(dir string) (total int64) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == ".sst" {
			total += info.Size() / 20
		}
	}
	return total
}

// idleMemtables is what Pebble charges to its cache for memtables when it has reopened a store and had no write.
const idleMemtables = 768 << 10

// pebbleOptions tunes Pebble for a store that has indexBytes of index and filter blocks.
func pebbleOptions(cfg Config, indexBytes int64) *pebble.Options {
	opts := &pebble.Options{
		FormatMajorVersion: pebble.FormatNewest,
		// Pebble charges memtables to the cache, and mostly has two: the one that fills and a spare.
		CacheSize:                   cfg.Cache + 2*cfg.Memtable,
		MemTableSize:                uint64(cfg.Memtable),
		MemTableStopWritesThreshold: 4,
		L0CompactionThreshold:       4,
		L0StopWritesThreshold:       1000,
		LBaseMaxBytes:               4 * cfg.Memtable,
		MaxOpenFiles:                16384,
		CompactionConcurrencyRange:  func() (int, int) { return 1, max(2, runtime.GOMAXPROCS(0)/2) },
		Logger:                      quietLogger{pebble.DefaultLogger},
	}
	if cfg.Strict {
		opts.CacheSize += cfg.Memtable // one more that waits for its flush would take much of so small a cache
	}
	if cfg.Reading {
		// Pebble cannot hold those blocks outside its cache as the others do, so it gets room for them, twice over.
		opts.CacheSize = cfg.Cache + min(idleMemtables, 2*cfg.Memtable) + 2*indexBytes
	}
	opts.TargetFileSizes[0] = cfg.Memtable / 8
	opts.Experimental.EnableColumnarBlocks = func() bool { return true }
	for i := range opts.Levels {
		opts.Levels[i].FilterPolicy = bloom.FilterPolicy(bloomBits)
	}
	if !cfg.Compress {
		opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	}
	return opts
}

type quietLogger struct{ pebble.Logger }

func (quietLogger) Infof(string, ...any) {}

func startPebble(dir string, opts *pebble.Options, cfg Config) (Engine, error) {
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, err
	}
	return pebbleEngine{db, &pebble.WriteOptions{Sync: cfg.Synced}}, nil
}

type pebbleEngine struct {
	db    *pebble.DB
	write *pebble.WriteOptions
}

func (e pebbleEngine) Put(key, value []byte) error { return e.db.Set(key, value, e.write) }
func (e pebbleEngine) Delete(key []byte) error     { return e.db.Delete(key, e.write) }
func (e pebbleEngine) Sync() error                 { return e.db.LogData(nil, pebble.Sync) }

func (e pebbleEngine) DeleteRange(start, end []byte) error {
	return e.db.DeleteRange(start, end, e.write)
}

// Close flushes first, so that the next open has no log to replay.
func (e pebbleEngine) Close() error { return errors.Join(e.db.Flush(), e.db.Close()) }

func (e pebbleEngine) Get(key, _ []byte, visit func([]byte)) error {
	value, loan, err := e.db.Get(key)
	if err != nil {
		if errors.Is(err, pebble.ErrNotFound) {
			return ErrNotFound
		}
		return err
	}
	visit(value)
	return loan.Close()
}

func (e pebbleEngine) Write(changes []Change) error {
	b := e.db.NewBatch()
	defer b.Close()
	for _, c := range changes {
		var err error
		if c.Delete {
			err = b.Delete(c.Key, nil)
		} else {
			err = b.Set(c.Key, c.Value, nil)
		}
		if err != nil {
			return err
		}
	}
	return b.Commit(e.write)
}

func (e pebbleEngine) Compact() error {
	return e.db.Compact(context.Background(), []byte{0}, bytes.Repeat([]byte{0xff}, 32), true)
}

func (e pebbleEngine) Cached() int64 { return e.db.Metrics().BlockCache.Size }

func (e pebbleEngine) Busy() bool {
	m := e.db.Metrics()
	return m.Compact.NumInProgress > 0 || m.Flush.NumInProgress > 0
}

func (e pebbleEngine) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	it, err := e.db.NewIter(&pebble.IterOptions{LowerBound: opts.LowerBound, UpperBound: opts.UpperBound})
	if err != nil {
		return nil, err
	}
	return pebbleIterator{it}, nil
}

type pebbleIterator struct{ *pebble.Iterator }

func (it pebbleIterator) Seek(key []byte) bool   { return it.SeekGE(key) }
func (it pebbleIterator) Tag() []byte            { return nil }
func (it pebbleIterator) Value() ([]byte, error) { return it.ValueAndErr() }
func (it pebbleIterator) Err() error             { return it.Error() }
