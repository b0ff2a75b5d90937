//go:build rocksdb

package systems

import (
	"errors"
	"runtime"

	"github.com/linxGnu/grocksdb"
)

// HasRocksDB tells whether this build has RocksDB and BlobDB, and so whether WiscKey's index is RocksDB or Pebble.
const HasRocksDB = true

func openRocksDB(site *Site, cfg Config) (Engine, error) { return startRocks(site.Dir, cfg, false) }
func openBlobDB(site *Site, cfg Config) (Engine, error)  { return startRocks(site.Dir, cfg, true) }

func startRocks(dir string, cfg Config, blobs bool) (Engine, error) {
	e := &rocksEngine{
		opts:  grocksdb.NewDefaultOptions(),
		cache: grocksdb.NewLRUCache(uint64(cfg.Cache)),
		read:  grocksdb.NewDefaultReadOptions(),
		write: grocksdb.NewDefaultWriteOptions(),
	}
	// Index and filter blocks stay outside the cache, as KVRangeDB's views and filters do.
	table := grocksdb.NewDefaultBlockBasedTableOptions()
	table.SetBlockCache(e.cache)
	table.SetNoBlockCache(cfg.Cache == 0)
	table.SetFilterPolicy(grocksdb.NewBloomFilterFull(bloomBits))
	table.SetDataBlockIndexType(grocksdb.KDataBlockIndexTypeBinarySearchAndHash)

	opts := e.opts
	opts.SetBlockBasedTableFactory(table)
	opts.SetCreateIfMissing(true)
	if !cfg.Compress {
		opts.SetCompression(grocksdb.NoCompression)
	}
	opts.SetMaxBackgroundJobs(max(4, runtime.GOMAXPROCS(0)))
	opts.SetWriteBufferSize(uint64(cfg.Memtable))
	opts.SetMaxWriteBufferNumber(4)
	opts.SetTargetFileSizeBase(uint64(cfg.Memtable))
	opts.SetMaxBytesForLevelBase(uint64(4 * cfg.Memtable))
	opts.SetLevelCompactionDynamicLevelBytes(true)
	opts.SetMaxOpenFiles(-1)
	// While the data fits in the kernel's cache, this doubles the rate of Gets. Checksums are still verified.
	opts.SetAllowMmapReads(!cfg.Uncached)
	// The log is buffered in the process, like KVRangeDB's and Pebble's. Otherwise each Put is a system call.
	opts.SetManualWALFlush(!cfg.Synced)
	e.write.SetSync(cfg.Synced)
	if blobs {
		opts.EnableBlobFiles(true)
		opts.SetMinBlobSize(separateFrom)
		opts.EnableBlobGC(true)
		if cfg.Cache > 0 {
			opts.SetBlobCache(e.cache)
		}
	}
	opts, err := grocksdb.GetOptionsFromString(opts, rocksTuning)
	if err == nil {
		e.opts = opts
		e.db, err = grocksdb.OpenDb(opts, dir)
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// rocksTuning has the options for which the binding has no call.
const rocksTuning = "memtable_prefix_bloom_size_ratio=0.02;memtable_whole_key_filtering=true"

type rocksEngine struct {
	db    *grocksdb.DB
	opts  *grocksdb.Options
	cache *grocksdb.Cache
	read  *grocksdb.ReadOptions
	write *grocksdb.WriteOptions
}

func (e *rocksEngine) Put(key, value []byte) error { return e.db.Put(e.write, key, value) }
func (e *rocksEngine) Delete(key []byte) error     { return e.db.Delete(e.write, key) }
func (e *rocksEngine) Sync() error                 { return e.db.FlushWAL(true) }

func (e *rocksEngine) Get(key, _ []byte, visit func([]byte)) error {
	pinned, err := e.db.GetPinned(e.read, key)
	if err != nil {
		return err
	}
	if !pinned.Exists() {
		return ErrNotFound
	}
	visit(pinned.Data())
	pinned.Destroy()
	return nil
}

func (e *rocksEngine) Write(changes []Change) error {
	b := grocksdb.NewWriteBatch()
	defer b.Destroy()
	for _, c := range changes {
		if c.Delete {
			b.Delete(c.Key)
		} else {
			b.Put(c.Key, c.Value)
		}
	}
	return e.db.Write(e.write, b)
}

func (e *rocksEngine) Compact() error {
	e.db.CompactRange(grocksdb.Range{})
	if failures, _ := e.db.GetIntProperty("rocksdb.background-errors"); failures > 0 {
		return errors.New("RocksDB failed to compact: see the file LOG in its directory")
	}
	return nil
}

func (e *rocksEngine) Busy() bool {
	compactions, _ := e.db.GetIntProperty("rocksdb.num-running-compactions")
	flushes, _ := e.db.GetIntProperty("rocksdb.num-running-flushes")
	return compactions+flushes > 0
}

// Close flushes first, so that the next open has no log to replay.
func (e *rocksEngine) Close() error {
	flush := grocksdb.NewDefaultFlushOptions()
	defer flush.Destroy()
	err := e.db.Flush(flush)
	e.db.Close()
	e.read.Destroy()
	e.write.Destroy()
	e.cache.SetCapacity(0) // the options still refer to it
	e.cache.Destroy()
	return err
}
