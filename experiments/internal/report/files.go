package report

import (
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
)

func tablefsTable(all samples, medium results.Medium) *table {
	all = all.study("tablefs").on(medium)
	t := comparison("TableFS, "+mediumLabel(medium), "Operations a second unless a row says otherwise. An operation of find, "+
		"ls and ls -l is one directory. The model has an array of four drives.", all, "Work")
	if len(all) == 0 {
		return t
	}
	rows := []figure{
		{"load", "Load", settledRate, false},
		{"load", "Load, write amplification", writeAmp, true},
		{"aging", "Aging", settledRate, false},
		{"aging", "Aging, write amplification", writeAmp, true},
	}
	if medium == results.Host {
		rows = append(rows, figure{"aging", "Aging, moved by simkv", movedAmp, true}, figure{"aging", "Aging, CPU µs each", cpuMicros, true})
	}
	for _, query := range treeQueries {
		rows = append(rows, figure{query, query, rate, false}, figure{query + " aged", query + ", after aging", rate, false})
	}
	for _, f := range rows {
		t.add(append([]string{f.title}, all.phase(f.phase).summed().compare(all.systems(), f.metric, f.lowerIsBetter)...)...)
	}
	return t
}

// mountSteps are the rows of the mount table, with the ratios to the loopback that we aim for.
var mountSteps = []struct {
	phase string
	goal  float64
}{
	{"untar", 1.5}, {"find", 1.5}, {"ls -lR", 1.5}, {"cat", 1.5}, {"rm -rf", 1.5}, {"write file", 1}, {"read file", 1},
	{"aging", missing}, {"find aged", missing}, {"ls -lR aged", missing},
}

func millis(s sample) float64 { return 1000 * s.Seconds }

func mountTable(all samples) *table {
	all = all.study("mount")
	t := &table{
		Title: "The mount",
		Head:  slices.Concat([]string{"Step", "Entries, or MiB"}, labels(all.systems()), []string{"× loopback", "Goal", "× no passthrough"}),
		Note:  "Milliseconds, each step after a new mount. The host's own caches stay warm for every system.",
	}
	for _, step := range mountSteps {
		cell := all.phase(step.phase).summed()
		if len(cell) == 0 {
			continue
		}
		row := []string{step.phase, number(cell.median(func(s sample) float64 { return float64(s.Ops) }))}
		for _, system := range all.systems() {
			row = append(row, cell.system(system).spread(millis).String())
		}
		gain := func(peer string) string {
			return number(cell.system(peer).median(millis) / cell.system(study.TableFS).median(millis))
		}
		t.add(append(row, gain(study.Loopback), number(step.goal), gain(study.NoPassthrough))...)
	}
	return t
}

func agedListingTable(all samples) *table {
	t := &table{
		Title: "Listings before and after aging", Note: "Microseconds an entry, with the real programs. The goal for tablefs-mount is at most 1.2.",
		Head: []string{"File system", "Program", "Fresh", "Aged", "Aged ÷ fresh"},
	}
	all = all.study("mount")
	for _, system := range all.systems() {
		for _, program := range listingPrograms {
			fresh, aged := all.system(system).phase(program).spread(microsPerOp), all.system(system).phase(program+" aged").spread(microsPerOp)
			t.addPair(fresh, aged, label(system), program)
		}
	}
	return t
}
