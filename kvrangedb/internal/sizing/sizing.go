// Package sizing derives every size that a store works with from one, its memtable's.
//
// So a small memtable makes a small model of a large store, which is what the tests run on. And since the memtable
// is held to a part of the device's reserve, no step of maintenance can outgrow that reserve.
package sizing

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// MinMemtable is the smallest memtable, in bytes.
const MinMemtable = 1 << 10

// The reserve is an eighth of the device, up to MaxReserve.
const (
	ReserveShare = 8
	MaxReserve   = 512 << 20
)

// Reserve returns the room that is kept for deletes and maintenance on a device of a given capacity.
func Reserve(capacity int64) int64 { return min(capacity/ReserveShare, MaxReserve) }

const (
	memtablesInReserve = 16
	// typicalEntry is what a memtable takes for a key of 16 bytes.
	typicalEntry = 52
	// A memtable's commits may log this many times its size, which bounds what an open replays.
	logPerMemtable                  = 8
	memtablesInAStep                = 2
	maxStretch, stretchesInMemtable = 1 << 20, 2
	// Sizes grow by at least one part in this many.
	leastGrowthShare = 4
	// With its checksum, the largest block fills two pages.
	maxBlock, blocksInMemtable = 8<<10 - 8, 4
	// A partition has up to one key for this many bytes of memtable, within bounds.
	memtablePerKey                       = 16
	minPartitionKeys, maxPartitionKeys   = 64, 256 << 10
	minPartitionBytes, maxPartitionBytes = 4 << 10, 16 << 20
	// A split of a shared store copies up to half a partition.
	maxSharedPartitionKeys = 64 << 10
	maxSample              = 256 << 10
	keptPercent            = 15
)

// ScatterMemory returns the most that the account of scattered ranges may take, beside a memtable of the given size.
func ScatterMemory(memtable int) int {
	const share, least, most = 16, 16 << 10, 1 << 20
	return min(max(memtable/share, least), most)
}

// Sizes are in bytes, unless their names say otherwise.
type Sizes struct {
	Memtable, MemtableEntries int
	// A memtable is also full when its commits have logged MemtableLog.
	MemtableLog int64
	// Stretch is the payload of a stretch of packs, and Step what one step of collection or write-back handles.
	Stretch, Step int64
	// Sample is how much of the values a dictionary is trained on.
	Sample int
	Index  index.Sizes
}

func derive(memtable int, shared bool) *Sizes {
	s := &Sizes{
		Memtable:        memtable,
		MemtableEntries: memtable / typicalEntry,
		MemtableLog:     logPerMemtable * int64(memtable),
		Stretch:         min(maxStretch, int64(memtable)/stretchesInMemtable),
		Step:            memtablesInAStep * int64(memtable),
		Sample:          min(maxSample, memtable),
		Index: index.Sizes{
			Block:          min(maxBlock, memtable/blocksInMemtable),
			PartitionKeys:  min(maxPartitionKeys, max(minPartitionKeys, memtable/memtablePerKey)),
			PartitionBytes: min(maxPartitionBytes, max(minPartitionBytes, memtable)),
			Kept:           memtable * keptPercent / 100,
			Rewrite:        memtablesInAStep * memtable,
		},
	}
	if shared {
		s.Index.PartitionKeys = min(s.Index.PartitionKeys, maxSharedPartitionKeys)
	}
	return s
}

// Current is the sizes in force. It is safe for many goroutines.
//
// They grow with the device's capacity, which for a directory follows the free space of its disk. They never shrink:
// a disk that is full for a moment would otherwise have the index cut into crumbs.
type Current struct {
	wanted int
	shared bool
	sizes  atomic.Pointer[Sizes]
}

// New returns the least sizes, which Fit raises as far as a memtable of the wanted size.
func New(wanted int, shared bool) *Current {
	c := &Current{wanted: wanted, shared: shared}
	c.sizes.Store(derive(MinMemtable, shared))
	return c
}

// Load returns the sizes, which are read-only.
func (c *Current) Load() *Sizes { return c.sizes.Load() }

// Fit grows the sizes to suit a capacity, where 0 is no bound.
func (c *Current) Fit(capacity int64) {
	memtable := c.wanted
	if capacity > 0 {
		memtable = int(min(int64(memtable), Reserve(capacity)/memtablesInReserve))
	}
	now := c.Load()
	// A memtable of a new size cannot take the last one's memory, so small changes are not followed.
	worthIt := memtable == c.wanted || memtable >= now.Memtable+now.Memtable/leastGrowthShare
	if memtable > now.Memtable && worthIt {
		c.sizes.CompareAndSwap(now, derive(memtable, c.shared))
	}
}

// Cutter returns what groups new packs into stretches of the size in force.
func (c *Current) Cutter(layout pack.Layout, limits device.Limits) ledger.Cutter {
	return ledger.Cutter{Size: c.Load().Stretch, PackSize: layout.PackSize, Limits: limits}
}
