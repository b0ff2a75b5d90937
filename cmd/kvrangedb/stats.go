package main

import (
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/control"
)

func statsVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stats LOCATION",
		Short: "Show what a store holds",
		Long: `Show a store's space and index. The store may be mounted, and LOCATION may be its mount point:
then this also shows what it has done since it was mounted.`,
		Example: `  kvrangedb stats store
  kvrangedb stats /mnt/files --json | jq .space.used_bytes`,
		SuggestFor: []string{"info", "status"},
	}
	return a.verb(cmd, 1, 1, func([]string) error {
		var stats control.Stats
		err := a.withManaged(forReading, func(store managed) (err error) {
			stats, err = store.Stats(a.ctx)
			return err
		})
		if err != nil {
			return err
		}
		sections := contentSections(&stats)
		if stats.MountPoint != "" {
			sections = append(sections, activitySections(&stats)...)
		}
		return a.out.report(sections)
	})
}

func contentSections(stats *control.Stats) sheet {
	s, index := &stats.Store, &stats.Store.Index
	return sheet{
		{"space", []row{
			sizeRow("used", s.Space.Used), boundRow("capacity", s.Space.Capacity), sizeRow("available", s.Space.Available),
			sizeRow("live", s.LiveBytes), sizeRow("garbage", s.GarbageBytes), ratioRow("amplification", s.SpaceAmplification()),
			sizeRow("saved by compression", s.SavedBytes), ratioRow("compression", s.CompressionRatio()),
		}},
		{"readers", []row{
			countRow("open", s.OpenReaders), ratioRow("oldest seconds", s.OldestReader.Seconds()), sizeRow("held", s.HeldBytes),
		}},
		{"index", []row{
			countRow("entries", index.Entries), countRow("tombstones", index.Tombstones),
			countRow("range tombstones", index.RangeTombstones), countRow("lost ranges", index.LostRanges),
			countRow("direct entries", index.DirectEntries), countRow("stale entries", index.StaleEntries),
			countRow("partitions", index.Partitions), countRow("layers", index.Layers), countRow("runs", index.Runs),
			sizeRow("stored", index.StoredBytes),
		}},
		{"memory", []row{
			boundRow("budget", s.Memory.Budget), sizeRow("used", s.Memory.Used()), sizeRow("buffers", s.Memory.Buffers),
			sizeRow("device", s.Memory.Device), sizeRow("file caches", s.Memory.Files),
			sizeRow("views", index.ViewBytes), sizeRow("range filter", index.RangeFilterBytes),
			sizeRow("translation filter", index.TranslationFilterBytes), sizeRow("memtables", s.MemtableBytes),
			sizeRow("index cache", s.IndexCache.Bytes), sizeRow("value cache", s.ValueCache.Bytes),
		}},
	}
}

// activitySections count from when the store was opened, so they mean something only for a mount.
func activitySections(stats *control.Stats) sheet {
	s, dev, work := &stats.Store, &stats.Store.Device, &stats.Store.Maintenance
	var requests []row
	for _, kind := range slices.Sorted(maps.Keys(stats.Requests)) {
		requests = append(requests, countRow(strings.ToLower(kind), stats.Requests[kind]))
	}
	return sheet{
		{"mount", []row{
			plainRow("point", stats.MountPoint), plainRow("pid", stats.PID), countRow("inodes", stats.Inodes),
			countRow("cached inodes", stats.CachedInodes), sizeRow("buffered", stats.BufferedBytes),
		}},
		{"requests", requests},
		{"reads", []row{
			countRow("gets", s.Gets), countRow("seeks", s.Seeks), ratioRow("amplification", s.ReadAmplification()),
			countRow("index cache hits", s.IndexCache.Hits), countRow("index cache misses", s.IndexCache.Misses),
			countRow("value cache hits", s.ValueCache.Hits), countRow("value cache misses", s.ValueCache.Misses),
			countRow("filter skips", s.FilterSkips), countRow("prefetched", s.Prefetched), countRow("prefetched unused", s.PrefetchUnused),
		}},
		{"writes", []row{
			countRow("commits", s.Commits), countRow("puts and deletes", s.Writes), sizeRow("put", s.UserBytes),
			ratioRow("amplification", s.WriteAmplification()), countRow("stalls", s.Stalls), ratioRow("stall seconds", s.StallTime.Seconds()),
		}},
		{"device", []row{
			countRow("reads", dev.Reads), countRow("writes", dev.Writes), countRow("deletes", dev.Deletes), countRow("flushes", dev.Flushes),
			sizeRow("read", dev.BytesRead), sizeRow("written", dev.BytesWritten), sizeRow("moved", dev.BytesMoved),
		}},
		{"maintenance", []row{
			countRow("memtable flushes", work.Flushes), countRow("major compactions", work.Majors),
			countRow("packs deleted", work.PacksDeleted), countRow("packs trimmed", work.PacksTrimmed), sizeRow("moved", work.BytesMoved),
			sizeRow("reordered", work.BytesReordered),
			countRow("repaired", work.Repaired), countRow("failures", work.Failures), plainRow("last failure", work.LastFailure),
		}},
	}
}
