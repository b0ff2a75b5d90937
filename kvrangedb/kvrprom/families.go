package kvrprom

import "github.com/kvrangedb/kvr/kvrangedb"

// families gives every number in s its metric.
func families(s *kvrangedb.Stats) []family {
	dev, index, work := &s.Device, &s.Index, &s.Maintenance
	return []family{
		counters("device_commands", "Commands sent to the device, failed ones included.", "command", map[string]uint64{
			"read": dev.Reads, "write": dev.Writes, "delete": dev.Deletes, "flush": dev.Flushes, "list": dev.Lists,
		}),
		counter("device_read_bytes", "Values that the device returned.", dev.BytesRead),
		counter("device_written_bytes", "Keys and values stored on the device.", dev.BytesWritten),
		counter("device_moved_bytes", "What the device rewrote to reclaim space, if it tells.", dev.BytesMoved),
		gauge("device_capacity_bytes", "Size of the device, or 0 if it has no bound.", s.Space.Capacity),
		gauge("device_used_bytes", "Space in use, garbage included.", s.Space.Used),
		gauge("device_available_bytes", "What can be written before the device is full.", s.Space.Available),

		gauge("live_bytes", "Keys and values that the index points at.", s.LiveBytes),
		gauge("garbage_bytes", "What collection could free.", s.GarbageBytes),
		gauge("saved_bytes", "How much more the live bytes would be without compression.", s.SavedBytes),
		gauge("open_readers", "Snapshots, iterators and transactions that are open, and reads under way.", s.OpenReaders),
		gauge("oldest_reader_seconds", "How long the oldest of them has been open.", s.OldestReader.Seconds()),
		gauge("held_bytes", "Space that only they keep from being freed.", s.HeldBytes),
		counter("commits", "Calls that wrote.", s.Commits),
		counter("writes", "Puts and deletes.", s.Writes),
		counter("put_bytes", "Keys and values put.", s.UserBytes),
		counter("gets", "Keys asked for.", s.Gets),
		counter("seeks", "Times that an iterator was positioned.", s.Seeks),
		counter("value_reads", "Device reads that gets and iterators made for values.", s.ValueReads),
		counter("index_reads", "Device reads for the index and the manifest.", s.IndexReads),
		counter("filter_skips", "Times that a filter kept a read out of a part of the index.", s.FilterSkips),
		counter("prefetched_values", "Values that iterators read ahead.", s.Prefetched),
		counter("prefetched_unused_values", "Values that iterators read ahead and did not reach.", s.PrefetchUnused),
		counter("stalls", "Pauses that writers made for maintenance to catch up.", s.Stalls),
		counter("stall_seconds", "Time that writers paused for maintenance.", s.StallTime.Seconds()),
		gauge("replica_lag_seconds", "Time since a replica last had all that was on the device, or 0 for any other store.", s.Lag.Seconds()),

		gauge("index_partitions", "Key ranges that the index is divided into.", index.Partitions),
		gauge("index_layers", "Layers in all partitions of the index.", index.Layers),
		gauge("index_runs", "Sorted runs in all partitions of the index.", index.Runs),
		gauge("index_entries", "Entries in the index, tombstones and superseded ones included.", index.Entries),
		gauge("index_tombstones", "Entries that record a delete.", index.Tombstones),
		gauge("index_range_tombstones", "Range deletes that compaction has not spent yet.", index.RangeTombstones),
		gauge("index_lost_ranges", "Ranges of keys whose index entries were damaged beyond repair.", index.LostRanges),
		gauge("index_direct_entries", "Entries whose values have a device record of their own.", index.DirectEntries),
		gauge("index_stale_entries", "Entries that wait for write-back.", index.StaleEntries),
		gauge("index_stored_bytes", "Size of the index on the device.", index.StoredBytes),

		gauges("memory_bytes", "Memory that the store holds.", "use", map[string]int64{
			"memtables": s.MemtableBytes, "index_cache": s.IndexCache.Bytes, "value_cache": s.ValueCache.Bytes,
			"views": index.ViewBytes, "range_filter": index.RangeFilterBytes, "translation_filter": index.TranslationFilterBytes,
		}),
		gauge("budget_bytes", "The memory budget, or 0 if there is no limit.", s.Memory.Budget),
		gauges("budget_used_bytes", "Use of the memory budget, by all the stores that share it.", "use", map[string]int64{
			"memtables": s.Memory.Memtables, "buffers": s.Memory.Buffers, "device": s.Memory.Device, "values": s.Memory.Values,
			"index_blocks": s.Memory.IndexBlocks, "index_views": s.Memory.IndexViews, "files": s.Memory.Files,
		}),
		counters("cache_hits", "Reads that a cache answered.", "cache", map[string]uint64{
			"index": s.IndexCache.Hits, "value": s.ValueCache.Hits,
		}),
		counters("cache_misses", "Reads that a cache could not answer.", "cache", map[string]uint64{
			"index": s.IndexCache.Misses, "value": s.ValueCache.Misses,
		}),

		counter("memtable_flushes", "Memtables added to the index.", work.Flushes),
		counter("manifests", "Manifests written.", work.Manifests),
		counters("compactions", "Compactions of index partitions.", "kind", map[string]uint64{
			"abort": work.Aborts, "minor": work.Minors, "fold": work.Folds, "major": work.Majors,
			"split": work.Splits, "merge": work.Merges,
		}),
		counter("written_back_records", "Direct records brought up to date.", work.WrittenBack),
		counter("repaired_records", "Damaged records that were made good again.", work.Repaired),
		counter("swept_records", "Records deleted as left over from a crash.", work.Swept),
		counters("collected_packs", "Packs that collection freed space in.", "action", map[string]uint64{
			"deleted": work.PacksDeleted, "trimmed": work.PacksTrimmed,
		}),
		counter("collection_moved_bytes", "Live data that collection moved.", work.BytesMoved),
		counter("reordered_bytes", "Values that were moved into key order because scans kept finding them scattered.", work.BytesReordered),
		counter("background_failures", "Background work that failed, to be tried again.", work.Failures),
	}
}
