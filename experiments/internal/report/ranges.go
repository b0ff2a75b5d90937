package report

import (
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

func rangesTable(all samples) *table {
	all = all.study("ranges")
	t := &table{
		Title: "Range deletes", Head: []string{"Figure", "Keys", label(systems.Ours), label(systems.Pebble), "Pebble ÷ ours"},
		Note: "Values of 100 B on the host's disk, and one client. The large delete takes the middle three quarters of the " +
			"keys. The small ones are up to 5,000 of ten keys each, with one sync at the end.",
	}
	for _, f := range []figure{
		{phase: "delete and close", title: "Large delete, sync and close, ms", metric: millis},
		{phase: "reopen", title: "Space amplification once reopened and quiet", metric: spaceAmp},
		{phase: "alone", title: "A writer's longest Put, ms", metric: longestMillis},
		{phase: "beside", title: "The same beside a large delete, ms", metric: longestMillis},
		{phase: "small", title: "Small deletes, ms", metric: millis},
		{phase: "small and get", title: "Small deletes, each with a Get, ms", metric: millis},
	} {
		if row := all.phase(f.phase); len(row) > 0 {
			t.addPair(row.system(systems.Ours).spread(f.metric), row.system(systems.Pebble).spread(f.metric),
				f.title, row.spread(keysOf).String())
		}
	}
	return t
}
