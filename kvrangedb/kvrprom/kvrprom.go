// Package kvrprom exports a store's statistics to Prometheus. It is apart from package kvrangedb so that other
// programs do not link the Prometheus client.
//
// Every name starts with "kvrangedb_". Counters start at zero when the store is opened. Ratios such as write
// amplification are left to queries, which can take them over any interval.
package kvrprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// NewCollector returns a collector of db's statistics. A scrape reads nothing from the device, and also works after
// db is closed. To register several stores, give each a label with [prometheus.WrapRegistererWith].
func NewCollector(db *kvrangedb.DB) prometheus.Collector { return collector{db.Stats} }

type collector struct{ stats func() kvrangedb.Stats }

func (c collector) Describe(out chan<- *prometheus.Desc) {
	for _, f := range families(&kvrangedb.Stats{}) {
		out <- f.desc()
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	stats := c.stats()
	for _, f := range families(&stats) {
		desc := f.desc()
		for labelValue, value := range f.series {
			if f.label == "" {
				out <- prometheus.MustNewConstMetric(desc, f.kind, value)
			} else {
				out <- prometheus.MustNewConstMetric(desc, f.kind, value, labelValue)
			}
		}
	}
}

// family is one metric, with at most one label.
type family struct {
	kind              prometheus.ValueType
	name, help, label string
	series            map[string]float64 // by the label's value
}

func (f family) desc() *prometheus.Desc {
	var labels []string
	if f.label != "" {
		labels = []string{f.label}
	}
	return prometheus.NewDesc("kvrangedb_"+f.name, f.help, labels, nil)
}

type number interface {
	int | int64 | uint64 | float64
}

func counter[N number](name, help string, value N) family {
	return counters(name, help, "", map[string]N{"": value})
}

func gauge[N number](name, help string, value N) family {
	return gauges(name, help, "", map[string]N{"": value})
}

func counters[N number](name, help, label string, values map[string]N) family {
	f := gauges(name+"_total", help, label, values)
	f.kind = prometheus.CounterValue
	return f
}

func gauges[N number](name, help, label string, values map[string]N) family {
	series := make(map[string]float64, len(values))
	for labelValue, value := range values {
		series[labelValue] = float64(value)
	}
	return family{prometheus.GaugeValue, name, help, label, series}
}
