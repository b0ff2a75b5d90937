package report

import (
	"strings"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// onMedium starts a chart whose name and title say where it was measured.
func onMedium(name, title string, medium results.Medium, columns int) *chart {
	return &chart{Name: name + "-" + string(medium), Title: title + " (" + mediumLabel(medium) + ")", columns: columns}
}

// headlineChart is the part of storeChart that fits a front page.
func headlineChart(all samples) *chart {
	all = all.study("store").size(1000).system(append([]string{systems.Ours}, systems.Peers...)...)
	c := &chart{Name: "headline", Title: "Operations a second, with values of 1000 B (host's disk, 4 clients)", columns: 4}
	for _, cell := range storeCells[:c.columns] {
		c.bars(cell.title, all.phase(cell.phase), rate)
	}
	return c
}

func storeChart(all samples) *chart {
	all = all.study("store").system(append([]string{systems.Ours}, systems.Peers...)...)
	c := &chart{Name: "store", Title: "The store beside its peers, in operations a second (host's disk, 4 clients)", columns: 5}
	for _, size := range distinct(all, sizeOf) {
		for _, p := range [][2]string{
			{"load", "load"}, {"get", "Get"}, {"keys", "20 keys"}, {"values", "20 values"}, {"values compacted", "same, compacted"},
		} {
			c.bars(bytesLabel(size)+": "+p[1], all.size(size).phase(p[0]), rate)
		}
	}
	return c
}

func overwriteChart(all samples) *chart {
	all = all.study("overwrite").phase("overwrite")
	c := &chart{Name: "overwrite", Title: "Sustained overwrites (host's disk, 4 clients)", columns: 3}
	for _, size := range distinct(all, sizeOf) {
		c.bars(bytesLabel(size)+": Puts a second", all.size(size), rate)
		c.bars("99th percentile, µs (less is better)", all.size(size), p99)
		c.bars("Write amplification (less is better)", all.size(size), writeAmp)
	}
	return c
}

func ycsbChart(all samples, medium results.Medium) *chart {
	c := onMedium("ycsb", "YCSB with values of 1000 B, in operations a second", medium, 3)
	mixes := []string{"half updates", "5% updates", "reads only", "latest records", "short scans", "read-modify-write"}
	for i, name := range workloadNames {
		c.bars(name+": "+mixes[i], all.study("ycsb").on(medium).phase(name), rate)
	}
	return c
}

func pointChart(all samples, medium results.Medium) *chart {
	all = all.study("paper").on(medium).system(systems.Ours, systems.KVRPF, systems.RocksKV, systems.WiscKey, systems.Device)
	c := onMedium("load-get", "Load and Get, in operations a second", medium, 3)
	for _, size := range distinct(all, sizeOf) {
		c.bars(bytesLabel(size)+": load, until quiet", all.size(size).phase("load"), settledRate)
		c.bars(bytesLabel(size)+": Get, no cache", all.size(size).phase("get uncached"), rate)
		c.bars(bytesLabel(size)+": Get, with a cache", all.size(size).phase("get cached"), rate)
	}
	return c
}

func scanChart(all samples, medium results.Medium) *chart {
	all = all.study("paper").on(medium).
		system(systems.Ours, systems.KVRPK, systems.KVRPF, systems.KVR, systems.RocksKV, systems.WiscKey)
	c := onMedium("scans", "Scans a second, on a logarithmic scale", medium, 2)
	c.xLabel, c.logY = "Records in a scan", true
	for _, size := range distinct(all, sizeOf) {
		c.lines(bytesLabel(size)+": keys only", all.size(size).phase("keys"), rate)
		c.lines(bytesLabel(size)+": keys and values", all.size(size).phase("values"), rate)
	}
	return c
}

func prefetchChart(all samples) *chart {
	all = all.study("paper").phase("prefetch").system(systems.Ours, systems.KVRPK)
	c := onMedium("prefetch", "Scans of 20 values a second, with prefetch (PF) and without", results.Model, 2)
	c.xLabel = "Clients"
	for _, size := range distinct(all, sizeOf) {
		c.lines(bytesLabel(size), all.size(size), rate)
	}
	return c
}

func agingChart(all samples, medium results.Medium) *chart {
	rounds := all.study("aging").on(medium).phase("aging").summed()
	c := onMedium("aging", "Three rounds of record aging, with values of 4000 B", medium, 4)
	c.bars("Operations a second", rounds, settledRate)
	c.bars("Write amplification", rounds, writeAmp)
	c.bars("Moved by simkv besides", rounds, movedAmp)
	c.bars("CPU µs an operation", rounds, cpuMicros)
	c.columns = max(len(c.panels), 1)
	return c
}

func filterChart(all samples) *chart {
	c := &chart{
		Name: "filter", Title: "Empty queries that read the device, in percent, for each split of the filter's memory",
		columns: 2, xLabel: "Bits a key",
	}
	all = all.study("filter").on(results.Host)
	for _, query := range distinct(all, phaseOf) {
		var bySplit samples
		for _, s := range all.phase(query) {
			if s.System, _, _ = strings.Cut(s.Variant, " "); s.System != study.FilterOff {
				bySplit = append(bySplit, s)
			}
		}
		off := all.phase(query).variant(study.FilterOff).median(percentThatRead)
		c.lines(query+" (with no filter: "+number(off)+")", bySplit, percentThatRead)
	}
	return c
}

func remixChart(all samples) *chart {
	all = all.study("remix")
	c := &chart{Name: "remix", Title: "REMIX against a merging iterator, in operations a second (in memory, 1 client)", columns: 2, xLabel: "Sorted runs"}
	for _, phase := range distinct(all, phaseOf) {
		c.lines(phase, all.phase(phase), rate)
	}
	return c
}

func tablefsChart(all samples, medium results.Medium) *chart {
	all = all.study("tablefs").on(medium)
	c := onMedium("tablefs", "TableFS on each system, in operations a second", medium, 3)
	c.bars("Load, until quiet", all.phase("load"), settledRate)
	c.bars("Aging, until quiet", all.phase("aging").summed(), settledRate)
	for _, query := range treeQueries {
		c.bars(query+", after aging", all.phase(query+" aged"), rate)
	}
	return c
}

func mountChart(all samples) *chart {
	c := &chart{Name: "mount", Title: "Real programs after a new mount, in milliseconds: less is better (host's disk)", columns: 5}
	for _, step := range mountSteps {
		c.bars(step.phase, all.study("mount").phase(step.phase).summed(), millis)
	}
	return c
}
