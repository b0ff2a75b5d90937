package report

import (
	"fmt"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// target is a figure that the project aims for.
type target struct {
	title string
	// of has the samples of every system.
	of     samples
	metric metric
	// subject is the system that is judged, if it is not systems.Ours.
	subject string
	// against lists the systems whose best figure divides the subject's. With none, the figure itself is judged.
	against []string
	goal    goal
}

// goal is a bound. One that is NaN judges nothing, and only says which way is better.
type goal struct {
	bound         float64
	lowerIsBetter bool
}

func atLeast(bound float64) goal { return goal{bound: bound} }
func atMost(bound float64) goal  { return goal{bound, true} }

// cells returns the goal in words, and whether figure meets it.
func (g goal) cells(figure float64) []string {
	if math.IsNaN(g.bound) {
		return []string{dash, dash}
	}
	words, met := "≥ ", figure >= g.bound
	if g.lowerIsBetter {
		words, met = "≤ ", figure <= g.bound
	}
	verdict := "no"
	if math.IsNaN(figure) {
		verdict = dash
	} else if met {
		verdict = "yes"
	}
	return []string{words + number(g.bound), verdict}
}

func (t target) row() []string {
	ours := t.of.system(t.subject).spread(t.metric)
	rival, theirs := t.of.system(t.against...).best(t.metric, t.goal.lowerIsBetter)
	if math.IsNaN(theirs) {
		rival = dash
	}
	ratio, judged := ours.median/theirs, ours.median
	if len(t.against) > 0 {
		judged = ratio
	}
	return append([]string{t.title, ours.String(), label(rival), t.of.system(rival).spread(t.metric).String(), number(ratio)},
		t.goal.cells(judged)...)
}

// targetTables judges each target that has samples, and then gives every system's figure for it.
func targetTables(all samples) []*table {
	verdicts := &table{
		Title: "Targets", Head: []string{"Figure", "Ours", "Against", "Theirs", "Ratio", "Target", "Met"},
		Note: "A figure is operations a second, unless it names a unit. The target is for the ratio to the best of the " +
			"systems that it names, or for our own figure where there is no ratio.",
	}
	var measured []target
	var used samples
	for _, t := range slices.Concat(uncachedTargets(all), writeTargets(all), cachedTargets(all)) {
		if t.subject == "" {
			t.subject = systems.Ours
		}
		if len(t.of.system(t.subject)) > 0 {
			verdicts.add(t.row()...)
			measured, used = append(measured, t), append(used, t.of...)
		}
	}
	columns := used.systems()
	figures := &table{Title: "The same figures for every system", Head: append([]string{"Figure"}, labels(columns)...)}
	for _, t := range measured {
		row := []string{t.title}
		for _, system := range columns {
			row = append(row, t.of.system(system).spread(t.metric).String())
		}
		if !slices.ContainsFunc(figures.Rows, func(other []string) bool { return slices.Equal(other[1:], row[1:]) }) {
			figures.add(row...)
		}
	}
	return []*table{verdicts, figures}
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
