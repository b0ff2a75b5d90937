// Package lsm is a key-only LSM index that lives on a hash device, a record for each block.
//
// The key space is cut into partitions. A partition is a stack of layers, and a layer is up to eight sorted runs
// under one persisted REMIX view. The bottom layer has most of the keys. New runs wait above it, each in a layer of
// its own, until their size, their garbage or the reads that they slow make it worth folding them in.
//
// A layer's view and filters are cut by key into sections. Only its run list stays in memory: blocks, and the view and
// the filters of each section, are read when they are needed and may be evicted.
//
// Package index has the contract that it meets.
package lsm

import (
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

// Config is what an index is made with.
type Config struct {
	Objects *record.Objects
	// Memory is charged for all that the index keeps. It may be nil.
	Memory *memory.Account
	// CacheSize bounds the data blocks held in memory, but for those of the partition being compacted. Only Memory
	// bounds views and filters.
	CacheSize int64
	// Sizes returns the sizes in force, which may change.
	Sizes func() *index.Sizes
	// LoadParallelism is how many partitions Load reads at once.
	LoadParallelism int
	// Filter configures the range filter. Nil switches it off.
	Filter *rangefilter.Options
	// Weigh returns the bytes that dropping an entry would free outside the index.
	Weigh func(*index.Entry) int64
	// Wake is called when reads have made a compaction worthwhile. It must not block.
	Wake func()
}

var _ index.Index = (*Index)(nil)

// Index is what all versions of one index share.
type Index struct {
	Config
	cache *cache
}

// New returns an index with an empty cache.
func New(config Config) *Index {
	return &Index{Config: config, cache: newCache(config.Memory, config.CacheSize)}
}

// Empty returns the version that has no keys.
func (x *Index) Empty() index.Version {
	return x.newVersion([]*partition{newPartition(nil, nil, 0)}, 0, index.Compactions{})
}
