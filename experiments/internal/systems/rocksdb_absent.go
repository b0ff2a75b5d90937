//go:build !rocksdb

package systems

// HasRocksDB tells whether this build has RocksDB and BlobDB, and so whether WiscKey's index is RocksDB or Pebble.
const HasRocksDB = false

var openRocksDB, openBlobDB func(*Site, Config) (Engine, error)
