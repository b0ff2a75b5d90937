package kvrangedb

import (
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
)

// Stats is what a store holds, and what it has done since it was opened. An iterator is counted when it is closed.
type Stats struct {
	// Device counts the commands of the device, those of maintenance included.
	Device device.Counters
	// ValueReads is the device reads that Gets and iterators made for values, and IndexReads all that were made for
	// the index and the manifest.
	ValueReads, IndexReads uint64

	Space Space
	// LiveBytes is the keys and values that the index has or points at, as they are stored, and GarbageBytes
	// what collection could free. Both lag behind the newest commits.
	LiveBytes, GarbageBytes int64
	// SavedBytes is how much more LiveBytes would be without compression.
	SavedBytes int64

	// OpenReaders counts the snapshots, iterators and transactions that are open, and the reads that are under way.
	// OldestReader is how long the oldest has been open, to within a second. HeldBytes is about what only they keep
	// from being deleted. It is in neither figure above, and is as of the last round of maintenance.
	OpenReaders  int
	OldestReader time.Duration
	HeldBytes    int64

	// Commits counts the calls that wrote, Writes their puts and deletes, and UserBytes the keys and values put.
	Commits, Writes, UserBytes uint64
	// Gets counts the keys asked for, and Seeks the times that an iterator was positioned.
	Gets, Seeks uint64

	Index IndexStats
	// Memory is the use of the store's budget, by the stores that share it too.
	Memory MemoryStats
	// MemtableBytes is the memory of the memtables.
	MemtableBytes          int64
	IndexCache, ValueCache CacheStats
	// FilterSkips counts the times that a filter kept a read out of a part of the index.
	FilterSkips uint64
	// Prefetched counts the values that iterators read ahead, and PrefetchUnused those that they then did not reach.
	Prefetched, PrefetchUnused uint64

	Maintenance MaintenanceStats
	// Stalls counts the pauses that writers made for maintenance to catch up, and StallTime adds them up.
	Stalls    uint64
	StallTime time.Duration

	// Replica is set if the store follows a writer. Lag is then the time since it last had all that was on the device.
	Replica bool
	Lag     time.Duration
}

// IndexStats describes the index.
type IndexStats struct {
	Partitions, Layers, Runs int
	// Entries includes the Tombstones, and entries whose successors are not folded in yet.
	Entries, Tombstones int64
	// RangeTombstones are range deletes whose keys are still among the Entries.
	RangeTombstones int
	// LostRanges are where entries were given up as damaged beyond repair. Check names them.
	LostRanges int
	// DirectEntries have their values at home, and StaleEntries wait for write-back.
	DirectEntries, StaleEntries int64
	// StoredBytes is the size of the index on the device.
	StoredBytes int64
	// The memory that the index takes besides its cached blocks. Views and filters count once they have been read.
	ViewBytes, RangeFilterBytes, TranslationFilterBytes int64
}

// CacheStats describes a cache.
type CacheStats struct {
	Hits, Misses uint64
	Bytes        int64
}

// MaintenanceStats counts the work done in the background, and by Compact.
type MaintenanceStats struct {
	// Flushes counts memtables added to the index, and Manifests the times that the index was made durable.
	Flushes, Manifests uint64
	// The compactions of index partitions. An abort keeps a few new entries out of runs, a minor compaction writes
	// a run, a fold rebuilds a sorted view around one, a major compaction merges runs, and the last two change the
	// number of partitions.
	Aborts, Minors, Folds, Majors, Splits, Merges uint64
	// WrittenBack counts the homes put right, and Swept the records that were deleted as left over from a crash.
	WrittenBack, Swept uint64
	// What collection did.
	PacksDeleted, PacksTrimmed, BytesMoved uint64
	// BytesReordered is the part of BytesMoved that went into key order because scans kept finding it scattered.
	BytesReordered uint64
	// Repaired counts the damaged records that were made good again, from a second copy, from parity or from the index.
	// A read-only store does that in memory, each time that it meets them.
	Repaired uint64
	// Failures counts what failed in the background, to be tried again. LastFailure is the message of the latest.
	Failures    uint64
	LastFailure string
}

func ratio[T int64 | uint64](a, b T) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

// WriteAmplification is the bytes written to the device for each byte put.
func (s Stats) WriteAmplification() float64 { return ratio(s.Device.BytesWritten, s.UserBytes) }

// SpaceAmplification is the device's usage for each live byte.
func (s Stats) SpaceAmplification() float64 { return ratio(s.Space.Used, s.LiveBytes) }

// CompressionRatio is how many times larger LiveBytes would be without compression, or 0 if there are none.
func (s Stats) CompressionRatio() float64 { return ratio(s.LiveBytes+s.SavedBytes, s.LiveBytes) }

// ReadAmplification is the device reads of values and index for each Get or seek.
func (s Stats) ReadAmplification() float64 { return ratio(s.ValueReads+s.IndexReads, s.Gets+s.Seeks) }

// Stats returns the store's statistics. It sends the device nothing, and also works after Close.
func (db *DB) Stats() Stats {
	db.meter.Measure()
	state, figures, reads := db.states.Current(), db.catalog.Figures(), db.queries.Counts()
	x := state.Index.Stats()
	s := Stats{
		Device: db.dev.Counters().Since(db.atOpen), ValueReads: reads.Values.Reads, IndexReads: db.objects.Reads(),
		Space: db.Space(), LiveBytes: figures.LiveBytes + figures.Totals.Inline, GarbageBytes: figures.GarbageBytes,
		SavedBytes: figures.Totals.Saved,
		Gets:       reads.Gets, Seeks: reads.Seeks, Memory: db.opts.Memory.Stats(),
		Index: IndexStats{
			Partitions: x.Partitions, Layers: x.Layers, Runs: x.Runs, Entries: x.Entries, Tombstones: x.Tombstones,
			RangeTombstones: x.RangeTombstones, LostRanges: x.LostRanges,
			DirectEntries: x.DirectEntries, StaleEntries: x.StaleEntries, StoredBytes: x.StoredBytes,
			ViewBytes: x.ViewBytes, RangeFilterBytes: x.RangeFilterBytes, TranslationFilterBytes: x.TranslationFilterBytes,
		},
		IndexCache:  CacheStats{reads.Index.CacheHits, reads.Index.CacheMisses, x.CacheBytes},
		ValueCache:  CacheStats{reads.Values.CacheHits, reads.Values.CacheMisses, db.values.Cache.Size()},
		FilterSkips: reads.Index.FilterSkips, Prefetched: reads.Prefetched, PrefetchUnused: reads.Unused,
		Maintenance: db.maintenanceStats(x.Compactions),
	}
	s.OpenReaders, s.OldestReader = db.states.Census(db.clock.Now())
	s.HeldBytes = figures.HeldBytes
	for _, t := range state.Tables {
		s.MemtableBytes += int64(t.Memory())
	}
	if db.commits != nil {
		c := db.commits.Counts()
		s.Commits, s.Writes, s.UserBytes, s.Stalls, s.StallTime = c.Commits, c.Writes, c.PutBytes, c.Stalls, c.StallTime
	}
	if db.follower != nil {
		s.Replica, s.Lag = true, db.follower.Lag()
	}
	return s
}

func (db *DB) maintenanceStats(c index.Compactions) MaintenanceStats {
	m := MaintenanceStats{Aborts: c.Abort, Minors: c.Minor, Folds: c.Fold, Majors: c.Major, Splits: c.Split, Merges: c.Merge}
	m.Repaired = db.repairs.Count()
	m.Failures, m.LastFailure = db.background.Failures()
	if db.commits != nil {
		m.Flushes, m.Manifests = db.flusher.Count(), db.catalog.Figures().Manifests
		m.WrittenBack, m.Swept = db.writeBack.Count(), db.sweeper.Count()
		m.BytesReordered = db.reorderer.Count()
		collected := db.collector.Counts()
		m.PacksDeleted, m.PacksTrimmed, m.BytesMoved = collected.PacksDeleted, collected.PacksTrimmed, collected.BytesMoved
	}
	return m
}

// Space is how full the device is, in bytes.
type Space struct {
	// Capacity is 0 if the device has no known bound. For a directory it follows the free space of the disk.
	Capacity int64
	// Used includes garbage that is not collected yet.
	Used int64
	// Available is what can be written before ErrNoSpace, unless garbage is collected. It leaves out the reserve.
	Available int64
}

// Space reports how full the device is. It sends the device nothing: the store asks once a second and after its
// maintenance, and adds what it has written since. While the device cannot tell, its last answer stands.
func (db *DB) Space() Space { return Space(db.gauge.Space()) }
