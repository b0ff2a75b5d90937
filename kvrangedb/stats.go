package kvrangedb

import (
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// Stats is what a store holds, and what it has done since it was opened. An iterator is counted when it is closed.
type Stats struct {
	// Device counts the commands of the device, those of maintenance included.
	Device device.Counters
	// ValueReads is the device reads that Gets and iterators made for values, and IndexReads all that were made for
	// the index and the manifest.
	ValueReads, IndexReads uint64

	Space Space
	// LiveBytes is the keys and values that the index points at, with a few bytes of framing each, and GarbageBytes
	// what collection could free. Both lag behind the newest commits.
	LiveBytes, GarbageBytes int64

	// Commits counts the calls that wrote, Writes their puts and deletes, and UserBytes the keys and values put.
	Commits, Writes, UserBytes uint64
	// Gets counts the keys asked for, and Seeks the times that an iterator was positioned.
	Gets, Seeks uint64

	Index IndexStats
	// MemtableBytes is the memory of the memtables, once they are full.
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
	// DirectEntries have their values at home, and StaleEntries wait for write-back.
	DirectEntries, StaleEntries int64
	// StoredBytes is the size of the index on the device.
	StoredBytes int64
	// The memory that the index takes besides its cache.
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

// ReadAmplification is the device reads of values and index for each Get or seek.
func (s Stats) ReadAmplification() float64 { return ratio(s.ValueReads+s.IndexReads, s.Gets+s.Seeks) }

// meters is the counters behind Stats.
type meters struct {
	stripes [stripes]readMeters

	// skipped is what tombstones have cost scans since the last seal, in steps.
	skipped                 atomic.Int64
	liveBytes, garbageBytes atomic.Int64

	flushes, manifests, writtenBack, swept atomic.Uint64
	packsDeleted, packsTrimmed, bytesMoved atomic.Uint64
	stalls, stallTime, failures            atomic.Uint64
	lastFailure                            atomic.Pointer[error]
}

type readMeters struct {
	_                                    [48]byte
	gets, seeks, valueReads, filterSkips atomic.Uint64
	indexHits, indexMisses               atomic.Uint64
	valueHits, valueMisses               atomic.Uint64
	prefetched, unused                   atomic.Uint64
}

// handIn moves a reader's own count to a shared one.
func handIn(to *atomic.Uint64, from *uint64) {
	if *from != 0 {
		to.Add(*from)
		*from = 0
	}
}

func (m *readMeters) addTally(t *lsm.Tally) {
	handIn(&m.indexHits, &t.CacheHits)
	handIn(&m.indexMisses, &t.CacheMisses)
	handIn(&m.filterSkips, &t.FilterSkips)
}

func (m *readMeters) add(t *lsm.Tally, f *fetcher) {
	m.addTally(t)
	handIn(&m.valueReads, &f.reads)
	handIn(&m.valueHits, &f.cacheHits)
	handIn(&m.valueMisses, &f.cacheMisses)
}

func (m *readMeters) addScan(s *scan) {
	handIn(&m.seeks, &s.seeks)
	handIn(&m.prefetched, &s.prefetched)
	handIn(&m.unused, &s.unused)
}

func (m *meters) stall(d time.Duration) {
	m.stalls.Add(1)
	m.stallTime.Add(uint64(d))
}

// noteSpace publishes what the ledger says. The caller holds work.mu.
func (db *DB) noteSpace() {
	if l := db.work.ledger; l != nil {
		db.meters.liveBytes.Store(l.Live() + db.work.homeBytes)
		db.meters.garbageBytes.Store(l.Garbage())
	}
}

// Stats returns the store's statistics. It reads nothing from the device, and also works after Close.
func (db *DB) Stats() Stats {
	m, state := &db.meters, db.current.Load()
	x := state.index.Stats()
	c := x.Compactions
	s := Stats{
		Device: db.dev.Counters().Since(db.atOpen), IndexReads: db.objects.Reads(), Space: db.Space(),
		LiveBytes: m.liveBytes.Load(), GarbageBytes: m.garbageBytes.Load(),
		Index: IndexStats{
			Partitions: x.Partitions, Layers: x.Layers, Runs: x.Runs, Entries: x.Entries, Tombstones: x.Tombstones,
			DirectEntries: x.DirectEntries, StaleEntries: x.StaleEntries, StoredBytes: x.StoredBytes,
			ViewBytes: x.ViewBytes, RangeFilterBytes: x.RangeFilterBytes, TranslationFilterBytes: x.TranslationFilterBytes,
		},
		IndexCache: CacheStats{Bytes: x.CacheBytes}, ValueCache: CacheStats{Bytes: db.values.size()},
		Maintenance: MaintenanceStats{
			Flushes: m.flushes.Load(), Manifests: m.manifests.Load(),
			Aborts: c.Abort, Minors: c.Minor, Folds: c.Fold, Majors: c.Major, Splits: c.Split, Merges: c.Merge,
			WrittenBack: m.writtenBack.Load(), Swept: m.swept.Load(), Failures: m.failures.Load(),
			PacksDeleted: m.packsDeleted.Load(), PacksTrimmed: m.packsTrimmed.Load(), BytesMoved: m.bytesMoved.Load(),
		},
		Stalls: m.stalls.Load(), StallTime: time.Duration(m.stallTime.Load()),
	}
	if s.Replica = db.replica != nil; s.Replica {
		s.Lag = time.Since(*db.replica.caughtUp.Load())
	}
	if err := m.lastFailure.Load(); err != nil {
		s.Maintenance.LastFailure = (*err).Error()
	}
	for _, t := range state.tables {
		s.MemtableBytes += int64(t.Memory())
	}
	for i := range m.stripes {
		r := &m.stripes[i]
		s.Gets += r.gets.Load()
		s.Seeks += r.seeks.Load()
		s.ValueReads += r.valueReads.Load()
		s.FilterSkips += r.filterSkips.Load()
		s.IndexCache.Hits += r.indexHits.Load()
		s.IndexCache.Misses += r.indexMisses.Load()
		s.ValueCache.Hits += r.valueHits.Load()
		s.ValueCache.Misses += r.valueMisses.Load()
		s.Prefetched += r.prefetched.Load()
		s.PrefetchUnused += r.unused.Load()
	}
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	s.Commits, s.Writes, s.UserBytes = db.commits.count, db.commits.ops, db.commits.userBytes
	return s
}
