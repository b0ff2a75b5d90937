package study

import (
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// shortScan is the length of the scans that are compared with the peers'.
const shortScan = 20

// fullRecords is the number of records at scale 1, for each size of value.
var fullRecords = map[int]int64{100: 4_000_000, 1000: 1_000_000, 4000: 300_000}

func onHost(valueSize int, scale float64) results.Case {
	return results.Case{Medium: results.Host, ValueSize: valueSize, Records: scaled(fullRecords[valueSize], scale)}
}

var storeStudy = Study{
	Name:    "store",
	Summary: "load, Get and short scans, before and after Compact, beside the peers and the bare device",
	Cases: func(scale float64) (cases []results.Case) {
		for _, size := range []int{100, 1000, 4000} {
			cases = append(cases, each(onHost(size, scale), oursAndPeers(systems.Device)...)...)
		}
		return cases
	},
	Stages: []func(*run) error{func(run *run) error {
		r := run.records()
		if err := r.open(r.config()); err != nil {
			return err
		}
		return r.measure(slices.Concat([]phase{r.load()}, r.reads(""), []phase{r.compact()}, r.reads(" compacted"))...)
	}},
}

var overwriteStudy = Study{
	Name:    "overwrite",
	Summary: "the latency of Put under sustained random overwrites",
	Cases:   storeStudy.Cases,
	Stages: []func(*run) error{func(run *run) error {
		r := run.records()
		if err := r.open(r.config()); err != nil {
			return err
		}
		return r.measure(r.load(), r.overwrite(measure.Load{Limit: 5 * r.Phase, Stride: 7}))
	}},
}
