package systems

import (
	"fmt"
	"slices"
	"strings"
)

// The names of the systems, as flags and results have them.
const (
	KVR       = "kvr"
	KVRPF     = "kvr-pf"
	KVRPK     = "kvr-pk"
	Ours      = "kvr-pk-pf"
	RocksKV   = "rockskv"
	WiscKey   = "wisckey"
	Pebble    = "pebble"
	PebbleSep = "pebble-sep"
	Badger    = "badger"
	RocksDB   = "rocksdb"
	BlobDB    = "blobdb"
	Device    = "device"
	ListSort  = "list-sort"
	LMDB      = "lmdb"
	Bolt      = "bbolt"
	// ValueCache is Ours with a value cache, which it lacks by default on a directory.
	ValueCache = "kvr-cache"
	// RowsInPacks is Ours under a TableFS that places its rows as the paper's does.
	RowsInPacks = "kvr-packs"
	// The paper's baselines with the settings that its authors released.
	ReleasedRocksKV = "rockskv-released"
	ReleasedWiscKey = "wisckey-released"
)

// Peers are the present-day engines. They run on the host's disk only.
var Peers = []string{Pebble, PebbleSep, Badger, RocksDB, BlobDB}

// BTrees are the present-day engines that read a mapped B-tree in place, with no checksums.
var BTrees = []string{LMDB, Bolt}

// System is a store that can be measured.
type System struct {
	Name string
	// Label is for tables and charts.
	Label string
	// open is nil if this build lacks the system.
	open func(*Site, Config) (Engine, error)
}

// All lists the systems in the order of the report.
var All = []System{
	{Ours, "KVR-PK-PF", kvrVariant{packing: true, prefetch: true}.open},
	{ValueCache, "KVR with a value cache", kvrVariant{packing: true, prefetch: true, valueCache: true}.open},
	{RowsInPacks, "KVR-PK-PF, rows in packs", kvrVariant{packing: true, prefetch: true}.open},
	{KVRPK, "KVR-PK", kvrVariant{packing: true}.open},
	{KVRPF, "KVR-PF", kvrVariant{prefetch: true}.open},
	{KVR, "KVR", kvrVariant{}.open},
	{RocksKV, "RocksKV (Pebble on records)", openRocksKV},
	{ReleasedRocksKV, "RocksKV as released", openReleasedRocksKV},
	{WiscKey, "WiscKey", openWiscKey},
	{ReleasedWiscKey, "WiscKey as released", openReleasedWiscKey},
	{Pebble, "Pebble", openPebble},
	{PebbleSep, "Pebble, values apart", openPebbleSeparated},
	{Badger, "Badger", openBadger},
	{RocksDB, "RocksDB", openRocksDB},
	{BlobDB, "BlobDB", openBlobDB},
	{LMDB, "LMDB", openLMDB},
	{Bolt, "bbolt", openBolt},
	{Device, "Bare device", openBare},
	{ListSort, "List and sort", openListSort},
}

// Find returns the system of that name, if this build has it.
func Find(name string) (System, error) {
	i := slices.IndexFunc(All, func(s System) bool { return s.Name == name })
	if i < 0 {
		var names []string
		for _, s := range All {
			names = append(names, s.Name)
		}
		return System{}, fmt.Errorf("unknown system %q: the systems are %s", name, strings.Join(names, ", "))
	}
	if All[i].open == nil {
		library := "rocksdb"
		if name == LMDB {
			library = "lmdb"
		}
		return System{}, fmt.Errorf("system %s needs lib%s-dev and a build with -tags %[2]s", name, library)
	}
	return All[i], nil
}

// Open opens the system at site, where it finds what it left there before.
func (s System) Open(site *Site, cfg Config) (Engine, error) {
	engine, err := s.open(site, cfg)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", s.Name, err)
	}
	return engine, nil
}
