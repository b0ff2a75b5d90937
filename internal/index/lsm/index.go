// Package lsm is a key-only LSM index that lives on a hash device, a record for each block.
//
// The key space is cut into partitions. A partition is a stack of layers, and a layer is up to eight sorted runs
// under one persisted REMIX view. The bottom layer has most of the keys. New runs wait above it, each in a layer of
// its own, until their size, their garbage or the reads that they slow make it worth folding them in.
//
// A [Version] is immutable, and any number of goroutines may read it. One goroutine at a time makes new versions,
// with an [Edit]. The package has no log, no memtable and no goroutine, and it deletes nothing: it reports the
// objects that a new version no longer needs, and its caller knows when no reader does.
package lsm

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/rangefilter"
)

// Config is what an index is made with. Sizes may differ from those that it was written with.
type Config struct {
	Objects *record.Objects
	// CacheSize bounds the data blocks held in memory. Views, filters and the partition being compacted are held besides.
	CacheSize int64
	// BlockSize is the size of a data block, at most 32 KiB. A larger entry gets a block to itself.
	BlockSize int
	// A partition splits when it passes PartitionKeys or PartitionBytes.
	PartitionKeys, PartitionBytes int
	// KeptBytes bounds the entries that aborted compactions keep out of runs.
	KeptBytes int
	// RewriteBytes is about how much of the index one edit may rewrite, and so hold twice.
	RewriteBytes int
	// LoadParallelism is how many partitions Load reads at once.
	LoadParallelism int
	// Filter configures the range filter. Nil switches it off.
	Filter *rangefilter.Options
	// Weigh returns the bytes that dropping an entry would free outside the index.
	Weigh func(*Entry) int64
	// Wake is called when reads have made a compaction worthwhile. It must not block.
	Wake func()
}

// Index is what all versions of one index share.
type Index struct {
	Config
	cache cache
}

// New returns an index with an empty cache.
func New(config Config) *Index {
	return &Index{Config: config, cache: cache{capacity: config.CacheSize}}
}

// Empty returns the version that has no keys.
func (x *Index) Empty() *Version {
	return x.newVersion([]*partition{newPartition(nil, nil, 0)}, 0, Compactions{})
}

// Compactions counts the compactions of partitions since the index was opened.
type Compactions struct {
	// Abort kept new entries out of runs, as they were too few to be worth one.
	Abort uint64
	// Minor wrote new entries as a run, and Fold rebuilt a view around one. Neither rewrote the view's old runs.
	Minor, Fold uint64
	// Major merged runs.
	Major uint64
	// Split cut a partition in pieces, and Merge joined small neighbours.
	Split, Merge uint64
}

// Stats describes a version.
type Stats struct {
	Partitions, Layers, Runs int
	// Entries includes tombstones, and what a waiting layer supersedes.
	Entries, Tombstones int64
	// DirectEntries have their values at home, and StaleEntries wait for write-back.
	DirectEntries, StaleEntries int64
	// StoredBytes is the size of the index on the device.
	StoredBytes int64
	// The memory that views, filters and cached blocks take.
	ViewBytes, RangeFilterBytes, TranslationFilterBytes, CacheBytes int64

	Compactions Compactions
}

// Stats describes the version.
func (v *Version) Stats() Stats {
	const slotSize = 32
	s := Stats{Partitions: len(v.partitions), CacheBytes: v.index.cache.size(), Compactions: v.compactions}
	for _, p := range v.partitions {
		s.Layers += len(p.layers)
		s.Entries += int64(p.keys)
		s.Tombstones += int64(p.deleted)
		s.DirectEntries += int64(p.direct)
		s.StaleEntries += int64(p.stale)
		for _, l := range p.layers {
			s.Runs += len(l.runs)
			s.StoredBytes += int64(l.ref.Size) + int64(l.bytes)*int64(l.keys+l.dead())/int64(l.keys)
			s.ViewBytes += int64(l.view.memory())
			s.RangeFilterBytes += int64(l.rangeMemory())
			s.TranslationFilterBytes += int64(8 * len(l.translationWords()))
			for _, r := range l.runs {
				s.ViewBytes += int64(slotSize * len(r.slots))
			}
		}
	}
	return s
}
