package report

import (
	"io"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// comparison starts a table with a column for each system and one for our ratio to the best peer.
func comparison(title, note string, all samples, first ...string) *table {
	t := &table{Title: title, Note: note, Head: first}
	for _, system := range all.systems() {
		t.Head = append(t.Head, label(system))
	}
	t.Head = append(t.Head, "× best peer")
	return t
}

// compare returns the cells of a comparison for one selection. A ratio over 1 is in our favour.
func (all samples) compare(columns []string, m metric, lowerIsBetter bool) (cells []string) {
	for _, system := range columns {
		cells = append(cells, all.system(system).spread(m).String())
	}
	return append(cells, number(all.advantage(m, lowerIsBetter)))
}

func (all samples) advantage(m metric, lowerIsBetter bool) float64 {
	_, best := all.bestPeer(m, lowerIsBetter)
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
		figure{"load", "Space amplification", spaceAmp, true},
		figure{"load", "Peak MiB", memoryMiB, true},
		figure{"compact", "Seconds to compact", seconds, true})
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

// Markdown writes the tables for which there are results.
func Markdown(w io.Writer, files []*results.File) {
	all := samples(files[0].Samples)
	for _, t := range []*table{storeTable(all), loadCostTable(all), overwriteTable(all)} {
		if len(t.Rows) > 0 {
			t.markdown(w)
		}
	}
}
