package systems

import (
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"

	"github.com/kvrangedb/kvr/experiments/internal/recordfs"
)

// openRocksKV is the paper's LSM tree of keys and values on the key-value device. The paper ports RocksDB, whose C
// API takes no file system, so this is Pebble over a file system made of device records.
func openRocksKV(site *Site, cfg Config) (Engine, error) { return pebbleOnRecords(site, kvDrive, cfg) }

func pebbleOnRecords(site *Site, drive string, cfg Config) (Engine, error) {
	dev, err := site.device(drive, nil)
	if err != nil {
		return nil, err
	}
	if site.files == nil {
		defaults := pebbleOptions(cfg, 0)
		defaults.EnsureDefaults()
		site.files = recordfs.New(dev, drive == blockDrive, defaults.MakeReaderOptions())
	}
	_, resident := site.files.Sizes()
	opts := pebbleOptions(cfg, resident)
	opts.FS = site.files
	// Compactions read ahead. Scans do not: the clients fill the drive's queue, and Pebble's 64 KiB at a time would
	// spend commands on blocks that a short scan never reaches.
	opts.Local.ReadaheadConfig = objstorageprovider.NewReadaheadConfig()
	opts.Local.ReadaheadConfig.Set(objstorageprovider.FadviseSequential, objstorageprovider.NoReadahead)
	return startPebble("tree", opts, cfg)
}
