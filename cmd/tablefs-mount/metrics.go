//go:build linux

package main

import (
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kvrangedb/kvr/kvrangedb/kvrprom"
)

// serveMetrics returns when the listener is closed.
func (s *session) serveMetrics(listener net.Listener) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		kvrprom.NewCollector(s.db), mountCollector{s},
	)
	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	// Not pprof.Cmdline: a location may hold a password.
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	_ = (&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}).Serve(listener)
}

var (
	requestsDesc = prometheus.NewDesc("tablefs_requests_total", "Requests from the kernel.", []string{"op"}, nil)
	inodesDesc   = prometheus.NewDesc("tablefs_inodes", "Inodes in the file system.", nil, nil)
	cachedDesc   = prometheus.NewDesc("tablefs_cached_inodes", "Inodes that the kernel knows.", nil, nil)
	bufferedDesc = prometheus.NewDesc("tablefs_buffered_bytes", "Memory held by writes that are not yet in the store.", nil, nil)
)

type mountCollector struct{ session *session }

func (c mountCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c mountCollector) Collect(out chan<- prometheus.Metric) {
	stats, err := c.session.Stats()
	if err != nil {
		return // the mount is ending
	}
	for op, count := range stats.Requests {
		out <- prometheus.MustNewConstMetric(requestsDesc, prometheus.CounterValue, float64(count), op)
	}
	for desc, value := range map[*prometheus.Desc]int64{inodesDesc: stats.Inodes, cachedDesc: stats.CachedInodes, bufferedDesc: stats.BufferedBytes} {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
	}
}
