package study

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/internal/kv"
)

// compressing is every engine's default compression.
func (r *run) compressing() systems.Config {
	cfg := r.defaults()
	cfg.Compress = true
	return cfg
}

// reopened measures the space that live bytes take after a close and an open, when no engine has a log left.
func (r *run) reopened(cfg systems.Config, live int64) phase {
	return phase{name: "reopen", clients: 1, writes: true, work: func(s *results.Sample) error {
		s.Ops, s.Live = 1, live
		return r.open(cfg)
	}}
}

var eventsStudy = Study{
	Name:    "events",
	Summary: "JSON events under random keys, with every engine's default compression: load, disk space and Get",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: dataset.EventSize, Records: scaled(3_000_000, scale)}
		return each(c, oursAndPeers()...)
	},
	Turns: true,
	Stages: []func(*run) error{func(run *run) error {
		run.staysCached = true
		r, cfg := run.records().brief(), run.compressing()
		r.data = dataset.NewEvents(r.Records, r.Seed)
		if err := r.open(cfg); err != nil {
			return err
		}
		if err := r.measure(r.load(), r.reopened(cfg, r.Records*r.data.RecordSize())); err != nil {
			return err
		}
		if err := r.cacheIndex(); err != nil {
			return err
		}
		return r.inRounds(warmed(r.get("get")), r.scan("values", shortScan, true))
	}},
}

var seriesStudy = Study{
	Name:    "series",
	Summary: "the disk space of a compacted time series, with keys of 30 B and values of 8 B",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Host, ValueSize: dataset.PointValueSize, Records: scaled(3_000_000, scale)}
		return each(c, systems.Ours, systems.Pebble, systems.RocksDB)
	},
	Stages: []func(*run) error{runSeries},
}

func runSeries(r *run) error {
	cfg, series := r.compressing(), dataset.NewSeries(r.Records, r.Seed)
	if err := r.open(cfg); err != nil {
		return err
	}
	load := phase{name: "load", clients: 1, writes: true, work: func(s *results.Sample) error {
		var p dataset.Point
		err := r.drive(s, measure.Load{Count: series.Points()}, []measure.Op{func(i uint64) error {
			series.Arrival(&p, i)
			return r.engine.Put(p.Key[:], p.Value[:])
		}})
		s.Live, s.UserWritten = series.Bytes(), series.Bytes()
		return errors.Join(err, r.engine.Sync())
	}}
	compact := phase{name: "compact", clients: 1, writes: true, work: func(s *results.Sample) error {
		s.Ops, s.Live = int64(series.Points()), series.Bytes()
		return r.engine.Compact()
	}}
	scan := phase{name: "whole scan", clients: 1, work: func(s *results.Sample) error {
		s.Ops = int64(series.Points())
		return checkSeries(r.engine, series)
	}}
	return r.measure(load, compact, r.reopened(cfg, series.Bytes()), scan)
}

func checkSeries(engine systems.Engine, series *dataset.Series) error {
	it, err := engine.NewIter(kv.IterOptions{})
	if err != nil {
		return err
	}
	var want dataset.Point
	for rank, ok := uint64(0), it.First(); rank < series.Points(); rank, ok = rank+1, it.Next() {
		var value []byte
		if series.Ranked(&want, rank); ok {
			value, err = it.Value()
		}
		if !ok || !bytes.Equal(it.Key(), want.Key[:]) || !bytes.Equal(value, want.Value[:]) {
			return errors.Join(fmt.Errorf("the point %q is wrong or missing", want.Key), err, it.Close())
		}
	}
	return it.Close()
}
