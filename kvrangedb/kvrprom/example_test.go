package kvrprom_test

import (
	"fmt"
	"log"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/kvrangedb/kvrprom"
)

func ExampleNewCollector() {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	// A server would pass this registry to promhttp.HandlerFor.
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWith(prometheus.Labels{"store": "users"}, registry).MustRegister(kvrprom.NewCollector(db))

	if err := db.Put([]byte("ada"), []byte("1815")); err != nil {
		log.Fatal(err)
	}
	families, err := registry.Gather()
	if err != nil {
		log.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() == "kvrangedb_commits_total" {
			metric := family.GetMetric()[0]
			fmt.Println(metric.GetLabel()[0].GetValue(), metric.GetCounter().GetValue())
		}
	}
	// Output: users 1
}
