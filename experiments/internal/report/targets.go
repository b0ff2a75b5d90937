package report

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

func allTargets(all samples) []target {
	return slices.Concat(uncachedTargets(all), largeTargets(all), writeTargets(all), cachedTargets(all), memoryTargets(all),
		spaceTargets(all), mountTargets(all), tablefsTargets(all), filterTargets(all))
}

// rateAgainst is the usual target: a rate of at least goal times the best of some systems.
func rateAgainst(against []string, title string, of samples, goal float64) target {
	return target{title: title, of: of, metric: rate, against: against, goal: atLeast(goal)}
}

func diskKiB(s sample) float64       { return per(s.Host.DiskRead, s.Ops) / 1024 }
func longestMillis(s sample) float64 { return 1000 * extra(results.LongestSeconds)(s) }

func uncachedTargets(all samples) []target {
	all = all.study("uncached")
	return []target{
		rateAgainst(systems.Peers, "Uncached Get, 16 clients", all.phase("get"), 1.2),
		{title: "KiB read from the disk for one", of: all.phase("get"), metric: diskKiB, goal: atMost(8)},
		rateAgainst(systems.Peers, "Uncached 20 keys, 16 clients", all.phase("keys"), 2.5),
		rateAgainst(systems.Peers, "Uncached 20 values, one client", all.phase("values"), 0.8),
		rateAgainst(systems.Peers, "Uncached scan of the whole store, records", all.phase("whole scan"), 1),
	}
}

func writeTargets(all samples) (targets []target) {
	for _, writers := range study.SyncedWriters {
		title, of := fmt.Sprint("Synced Puts, writers: ", writers), all.study("synced").phase("put").at(float64(writers))
		targets = append(targets, rateAgainst(systems.Peers, title, of, 1.1))
	}
	steady, pebble := all.study("steady").phase("overwrite"), []string{systems.Pebble}
	return append(targets,
		target{title: "Overwrites: longest Put, ms", of: steady, metric: longestMillis, against: pebble, goal: atMost(1)},
		target{title: "Overwrites: peak disk, MiB", of: steady, metric: inMiB(extra(results.PeakStored)), against: pebble, goal: atMost(1)},
		rateAgainst(pebble, "Overwrites", steady, 1.5))
}

func cachedTargets(all samples) (targets []target) {
	all = all.study("cached")
	for _, size := range distinct(all, sizeOf) {
		add := func(subject string, against []string, title, phase string, goal float64) {
			t := rateAgainst(against, bytesLabel(size)+": "+title, all.size(size).phase(phase), goal)
			t.subject = subject
			targets = append(targets, t)
		}
		const ours, cache = systems.Ours, systems.ValueCache
		lmdb, plain := []string{systems.LMDB}, []string{ours}
		add(ours, lmdb, "cached Get", "get", 1)
		add(ours, lmdb, "cached 20 values", "values", 1)
		add(ours, lmdb, "cached 1,000 values", "long values", 0.5)
		add(ours, lmdb, "Get, first pass after an open", "get opened", missing)
		add(ours, lmdb, "20 values, first pass after an open", "values opened", missing)
		add(cache, plain, "Get, with a value cache", "get", 0.85)
		add(cache, plain, "20 values, with a value cache", "values", 0.85)
		if size != 100 {
			continue // the LSM trees run only at this size
		}
		add(cache, systems.Peers, "Get, first pass after the load, with a value cache", "get loaded", 2)
		add(cache, systems.Peers, "20 values, first pass after the load, with a value cache", "values loaded", 1)
		add(ours, systems.Peers, "a Put and a scan of 10 values in turn", "put and scan", 1.5)
		for _, c := range storeCells {
			add(ours, systems.Peers, c.title, c.phase, c.goal)
		}
	}
	return targets
}

// largeTargets have no bounds, since they depend on how much of the store the machine's memory holds.
func largeTargets(all samples) []target {
	all = all.study("large")
	size := "Store of " + number(all.phase("load").median(func(s sample) float64 { return float64(s.Live) / (1 << 30) })) + " GiB: "
	return []target{
		rateAgainst(systems.Peers, size+"load", all.phase("load"), missing),
		rateAgainst(systems.Peers, size+"Get, 16 clients", all.phase("get"), missing),
		{title: size + "KiB read from the disk for one", of: all.phase("get"), metric: diskKiB, goal: atMost(missing)},
		rateAgainst(systems.Peers, size+"20 keys, 16 clients", all.phase("keys"), missing),
		rateAgainst(systems.Peers, size+"20 values, one client", all.phase("values"), missing),
		{title: size + "peak memory, MiB", of: all.highest(memoryMiB), metric: memoryMiB, goal: atMost(missing)},
	}
}

func memoryTargets(all samples) []target {
	held, memory, opened := extra(results.HeldBytes), all.study("memory"), all.study("open").phase("open")
	perFurtherKey := func(large sample) float64 {
		small := opened.variant(study.Small).system(large.System)
		return (held(large) - small.median(held)) / (keysOf(large) - small.median(keysOf))
	}
	large := opened.variant(study.Large)
	keys := "Open and one Get at " + number(large.median(keysOf)) + " keys: "
	return []target{
		{title: "Memory of a small open store, MiB", of: memory.variant(study.SmallStores), metric: inMiB(held), goal: atMost(2)},
		{
			title: "Peak memory with a budget of 64 MiB, MiB",
			of:    memory.variant(study.Budgeted).highest(memoryMiB), metric: memoryMiB, goal: atMost(160),
		},
		{title: keys + "MiB read", of: large, metric: func(s sample) float64 { return diskKiB(s) / 1024 }, goal: atMost(8)},
		{title: keys + "memory for each further key, B", of: large, metric: perFurtherKey, goal: atMost(1)},
	}
}

func spaceTargets(all samples) []target {
	events, stored := all.study("events"), inMiB(func(s sample) float64 { return float64(s.Stored) })
	return []target{
		{title: "JSON events: disk, MiB", of: events.phase("reopen"), metric: stored, against: systems.Peers, goal: atMost(1.18)},
		rateAgainst(systems.Peers, "JSON events: load", events.phase("load"), 1.5),
		rateAgainst(systems.Peers, "JSON events: Get", events.phase("get"), 2),
		rateAgainst(systems.Peers, "JSON events: 20 values", events.phase("values"), missing),
		{title: "A compacted time series, over its bytes", of: all.study("series").phase("reopen"), metric: spaceAmp, goal: atMost(0.6)},
	}
}

func mountTargets(all samples) []target {
	all = all.study("mount")
	reads, slowest := extra(results.ReadsPerDirectory), func(s sample) float64 { return s.Seconds }
	// Every run is to meet the target, so our slowest is held against the loopback's median.
	file := all.phase("read file")
	file = append(file.system(study.TableFS).highest(slowest), file.system(study.NoPassthrough)...)
	targets := []target{
		rateAgainst([]string{study.NoPassthrough}, "The mount reads a large file, in its slowest run: MiB a second", file, 1.5),
		{title: "The tree on a mount, over its bytes", of: all.phase("untar"), metric: spaceAmp, goal: atMost(0.45)},
		{title: "Device reads a directory in ls -lR, fresh", of: all.phase("ls -lR"), metric: reads, goal: atMost(1.5)},
		{title: "Device reads a directory in ls -lR, aged", of: all.phase("ls -lR aged"), metric: reads, goal: atMost(1.5)},
	}
	for i := range targets {
		targets[i].subject = study.TableFS
	}
	return targets
}

func tablefsTargets(all samples) (targets []target) {
	all = all.study("tablefs").on(results.Model)
	add := func(phase string, bound float64) {
		targets = append(targets, target{
			title: "TableFS on the drive model: " + phase, of: all.phase(phase).summed(), metric: settledRate,
			against: []string{systems.RocksKV}, goal: atLeast(bound),
		})
	}
	add("load", 2)
	add("aging", 2)
	for _, query := range treeQueries {
		add(query, 1.1)
		add(query+" aged", 1.1)
	}
	return targets
}

func filterTargets(all samples) (targets []target) {
	all = all.study("adaptation")
	for _, shape := range distinct(all, variantOf) {
		title, of := "Empty "+shape+" that read the device, %", all.variant(shape)
		targets = append(targets,
			target{title: title + ", adapted", of: of.phase("adapted"), metric: percentThatRead, goal: atMost(2)},
			target{title: title + ", after Compact", of: of.phase("compacted"), metric: percentThatRead, goal: atMost(2)})
	}
	return targets
}
