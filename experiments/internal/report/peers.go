package report

import (
	"math"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// comparison starts a table with a column for each system and one for our ratio to the best peer.
func comparison(title, note string, all samples, first ...string) *table {
	return &table{Title: title, Note: note, Head: slices.Concat(first, labels(all.systems()), []string{"× best peer"})}
}

func labels(names []string) (all []string) {
	for _, name := range names {
		all = append(all, label(name))
	}
	return all
}

// compare returns the cells of a comparison for one selection. A ratio over 1 is in our favour.
func (all samples) compare(columns []string, m metric, lowerIsBetter bool) (cells []string) {
	for _, system := range columns {
		cells = append(cells, all.system(system).spread(m).String())
	}
	return append(cells, number(all.advantage(m, lowerIsBetter)))
}

func (all samples) advantage(m metric, lowerIsBetter bool) float64 {
	_, best := all.system(systems.Peers...).best(m, lowerIsBetter)
	if lowerIsBetter {
		return best / all.system(systems.Ours).median(m)
	}
	return all.system(systems.Ours).median(m) / best
}

// storeCells are the rows of the store table, with the ratios that we aim for at 100 or 1000 B and at 4000 B.
var storeCells = []struct {
	phase, title string
	goal, goal4k float64
}{
	{"load", "Load", 2.5, 2.5},
	{"get", "Get", 2, 1.3},
	{"keys", "Seek, 20 keys", 2.5, 2.5},
	{"values", "Seek, 20 values", 1, 1},
	{"get compacted", "Get, compacted", 2, 1.3},
	{"keys compacted", "Seek, 20 keys, compacted", 2.5, 2.5},
	{"values compacted", "Seek, 20 values, compacted", 1.5, 1},
}

func storeTable(all samples) *table {
	all = all.study("store")
	t := comparison("The store beside its peers", "Operations a second on the host's disk, with 4 clients. "+
		"The bare device cannot scan: it is told the 20 keys, and looks each one up.", all, "Values", "Work")
	t.Head = append(t.Head, "Goal", "× bare device")
	for _, size := range distinct(all, sizeOf) {
		for _, c := range storeCells {
			cell, goal := all.size(size).phase(c.phase), c.goal
			if size == 4000 {
				goal = c.goal4k
			}
			floor := cell.system(systems.Ours).median(rate) / cell.system(systems.Device).median(rate)
			t.add(slices.Concat([]string{bytesLabel(size), c.title}, cell.compare(all.systems(), rate, false),
				[]string{number(goal), number(floor)})...)
		}
	}
	return t
}

// figure is a row of a table of costs.
type figure struct {
	phase, title  string
	metric        metric
	lowerIsBetter bool
}

func figuresBySize(title, note string, all samples, figures ...figure) *table {
	t := comparison(title, note, all, "Values", "Figure")
	for _, size := range distinct(all, sizeOf) {
		for _, f := range figures {
			cells := all.size(size).phase(f.phase).compare(all.systems(), f.metric, f.lowerIsBetter)
			t.add(append([]string{bytesLabel(size), f.title}, cells...)...)
		}
	}
	return t
}

func loadCostTable(all samples) *table {
	return figuresBySize("What a load costs", "On the host's disk, with background work counted to its end. "+
		"A ratio over 1 is in our favour.", all.study("store"),
		figure{"load", "Puts a second, until quiet", settledRate, false},
		figure{"load", "CPU µs a Put", cpuMicros, true},
		figure{"load", "Write amplification", writeAmp, true},
		figure{"load", "Moved by simkv, a byte put", movedAmp, true},
		figure{"load", "Space amplification", spaceAmp, true},
		figure{"load", "Peak MiB", memoryMiB, true},
		figure{"compact", "Space amplification, compacted", spaceAmp, true})
}

func overwriteTable(all samples) *table {
	return figuresBySize("Sustained overwrites", "On the host's disk, with 4 clients that never pause. "+
		"A ratio over 1 is in our favour.", all.study("overwrite"),
		figure{"overwrite", "Puts a second", rate, false},
		figure{"overwrite", "Median µs", p50, true},
		figure{"overwrite", "99th percentile µs", p99, true},
		figure{"overwrite", "99.9th percentile µs", p999, true},
		figure{"overwrite", "Write amplification", writeAmp, true},
		figure{"overwrite", "Moved by simkv, a byte put", movedAmp, true},
		figure{"overwrite", "Space amplification", spaceAmp, true})
}

var workloadNames = []string{"A", "B", "C", "D", "E", "F"}

func ycsbTable(all samples, medium results.Medium) *table {
	all = all.study("ycsb").on(medium)
	t := comparison("YCSB, "+mediumLabel(medium), "Operations a second, with values of 1000 B.", all, "Workload")
	if len(all) == 0 {
		return t
	}
	product := 1.0
	for _, name := range workloadNames {
		t.add(append([]string{name}, all.phase(name).compare(all.systems(), rate, false)...)...)
		product *= all.phase(name).advantage(rate, false)
	}
	mean := []string{"Geometric mean"}
	for _, system := range all.systems() {
		own := 1.0
		for _, name := range workloadNames {
			own *= all.system(system).phase(name).median(rate)
		}
		mean = append(mean, number(math.Pow(own, 1.0/6)))
	}
	t.add(append(mean, number(math.Pow(product, 1.0/6)))...)
	return t
}

func microsPerOp(s sample) float64 { return per(s.Seconds*1e6, s.Ops) }
func keysOf(s sample) float64      { return float64(s.Records) }

func inMiB(m metric) metric { return func(s sample) float64 { return m(s) / (1 << 20) } }

func growthTable(all samples) *table {
	all = all.study("growth")
	t := &table{
		Title: "Ten times the keys", Head: []string{"Values", "Figure", "Small", "Large", "Large ÷ small"},
		Note: "KVR-PK-PF on the host's disk. Times are the phase divided by the operations of all 4 clients. " +
			"The cache holds the whole index, except in the rows where it holds a tenth.",
	}
	for _, size := range distinct(all, sizeOf) {
		for _, f := range []figure{
			{phase: "load", title: "Keys", metric: keysOf},
			{phase: "load", title: "Load, µs", metric: microsPerOp},
			{phase: "get", title: "Get, µs", metric: microsPerOp},
			{phase: "keys", title: "Seek, 20 keys, µs", metric: microsPerOp},
			{phase: "values", title: "Seek, 20 values, µs", metric: microsPerOp},
			{phase: "get small cache", title: "Get, a tenth cached, µs", metric: microsPerOp},
			{phase: "keys small cache", title: "Seek, 20 keys, a tenth cached, µs", metric: microsPerOp},
			{phase: "values small cache", title: "Seek, 20 values, a tenth cached, µs", metric: microsPerOp},
			{phase: "load", title: "Write amplification", metric: writeAmp},
			{phase: "values", title: "Stored index, MiB", metric: inMiB(extra(results.IndexBytes))},
			{phase: "values", title: "Memory held, MiB", metric: inMiB(extra(results.HeldBytes))},
			{phase: "values", title: "Beside caches and memtables, B a key", metric: restPerKey},
		} {
			cell := all.size(size).phase(f.phase)
			t.addPair(cell.variant(study.Small).spread(f.metric), cell.variant(study.Large).spread(f.metric), bytesLabel(size), f.title)
		}
	}
	return t
}

// restPerKey takes the memtables as full, so it is missing where they are not and outweigh the rest.
func restPerKey(s sample) float64 {
	return positive(per(extra(results.HeldBytes)(s)-extra(results.CacheBytes)(s)-extra(results.MemtableBytes)(s), s.Records))
}

func openTable(all samples) *table {
	all = all.study("open")
	t := &table{
		Title: "Memory, and the time to open",
		Note: "Values of 100 B on the host's disk. A new process opens the store after a clean close, out of the " +
			"kernel's cache, and makes one Get. " +
			"Memory is in MiB, and for KVRangeDB includes the hash table of simkv. It is measured after a garbage collection, " +
			"except for the peak.",
		Head: []string{
			"System", "Keys", "Open, ms", "Peak in the load", "Just opened", "After reads", "Of that, caches",
			"Memtables when full", "Views and filters, B a key", "All but caches, B a key",
		},
	}
	held, caches := extra(results.HeldBytes), extra(results.CacheBytes)
	for _, system := range all.systems() {
		for _, variant := range distinct(all, variantOf) {
			row := all.system(system).variant(variant)
			cell := func(phase string, m metric) string { return row.phase(phase).spread(m).String() }
			t.add(label(system), cell("load", keysOf), cell("open", millis),
				cell("load", memoryMiB), cell("open", inMiB(held)), cell("get", inMiB(held)), cell("get", inMiB(caches)),
				cell("load", inMiB(extra(results.MemtableBytes))),
				cell("get", func(s sample) float64 { return per(extra(results.SummaryBytes)(s), s.Records) }),
				cell("get", func(s sample) float64 { return per(held(s)-caches(s), s.Records) }))
		}
	}
	return t
}
