package systems

import (
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"

	"github.com/kvrangedb/kvr/experiments/internal/recordfs"
)

// openRocksKV is the paper's LSM tree of keys and values on the key-value device. The paper ports RocksDB, whose C
// API takes no file system, so this is Pebble over a file system made of device records.
func openRocksKV(site *Site, cfg Config) (Engine, error) {
	return pebbleOnRecords(site, kvDrive, cfg, nil)
}

// openReleasedRocksKV has the settings of the authors' release: no Bloom filters, and blocks of 64 KiB.
func openReleasedRocksKV(site *Site, cfg Config) (Engine, error) {
	const blockSize, leastBlocksInTable = 64 << 10, 4
	return pebbleOnRecords(site, kvDrive, cfg, func(opts *pebble.Options) {
		opts.TargetFileSizes[0] = max(opts.TargetFileSizes[0], leastBlocksInTable*blockSize)
		for i := range opts.Levels {
			opts.Levels[i].FilterPolicy, opts.Levels[i].BlockSize = pebble.NoFilterPolicy, blockSize
		}
	})
}

// pebbleOnRecords opens Pebble with its usual tuning, which adjust may change.
func pebbleOnRecords(site *Site, drive string, cfg Config, adjust func(*pebble.Options)) (Engine, error) {
	dev, err := site.device(drive, nil)
	if err != nil {
		return nil, err
	}
	if site.files == nil {
		defaults := pebbleOptions(cfg, 0)
		defaults.EnsureDefaults()
		site.files = recordfs.New(dev, recordfs.Options{
			BlockDrive: drive == blockDrive, IndexOnDevice: cfg.Strict, Tables: defaults.MakeReaderOptions(),
		})
	}
	_, resident := site.files.Sizes()
	if cfg.Strict {
		resident = 0
	}
	opts := pebbleOptions(cfg, resident)
	if adjust != nil {
		adjust(opts)
	}
	opts.FS = site.files
	// Compactions read ahead. Scans do not: the clients fill the drive's queue, and Pebble's 64 KiB at a time would
	// spend commands on blocks that a short scan never reaches.
	opts.Local.ReadaheadConfig = objstorageprovider.NewReadaheadConfig()
	opts.Local.ReadaheadConfig.Set(objstorageprovider.FadviseSequential, objstorageprovider.NoReadahead)
	return startPebble("tree", opts, cfg)
}
