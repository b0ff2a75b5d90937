package study

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// The variants of the ranges study.
const (
	oneLarge     = "large"
	besideWriter = "beside"
	manySmall    = "small"
)

// There are up to smallRanges of smallRange keys each.
const smallRanges, smallRange = 5000, 10

var rangesStudy = Study{
	Name:    "ranges",
	Summary: "a large range delete with a close, one beside a writer, and many small ones",
	Cases: func(scale float64) (cases []results.Case) {
		for _, v := range []struct {
			name    string
			records int64
		}{{oneLarge, 4_000_000}, {besideWriter, 10_000_000}, {manySmall, 1_000_000}} {
			c := results.Case{Medium: results.Host, Variant: v.name, ValueSize: 100, Records: scaled(v.records, scale)}
			cases = append(cases, each(c, systems.Ours, systems.Pebble)...)
		}
		return cases
	},
	Stages: []func(*run) error{runRanges},
}

func runRanges(run *run) error {
	r := run.records()
	if err := r.open(r.config()); err != nil {
		return err
	}
	if err := r.measure(r.load()); err != nil {
		return err
	}
	// Closing flushes what the load left, so that the deletes do not pay for it.
	if err := r.open(r.config()); err != nil {
		return err
	}
	r.settle(r.quiet(""))
	switch r.Variant {
	case oneLarge:
		return r.measure(r.deleteAndClose(), r.reopenAfterDelete())
	case besideWriter:
		return r.measure(r.writeBeside("alone", func() error { return nil }), r.writeBeside("beside", r.deleteMost))
	}
	return r.measure(r.deleteSmall("small and get", 0, true), r.deleteSmall("small", 1, false))
}

// deleteRanks deletes the records from one rank up to another.
func (r records) deleteRanks(first, end uint64) error {
	var from, to dataset.Key
	r.data.Key(&from, first)
	r.data.Key(&to, end)
	return r.engine.(systems.RangeDeleter).DeleteRange(from[:], to[:])
}

// spared is how many records deleteMost leaves at either end.
func (r records) spared() uint64 { return r.data.Records / 8 }

func (r records) deleteMost() error {
	return cmp.Or(r.deleteRanks(r.spared(), r.data.Records-r.spared()), r.engine.Sync())
}

// getDeleted is a Get that must find nothing.
func (c *client) getDeleted() error {
	if err := c.get(); !errors.Is(err, systems.ErrNotFound) {
		return errors.Join(fmt.Errorf("key %x was not deleted", c.key), err)
	}
	return nil
}

func (r records) deleteAndClose() phase {
	return phase{name: "delete and close", work: func(s *results.Sample) error {
		s.Clients, s.Ops = 1, 1
		return cmp.Or(r.deleteMost(), r.closeEngine())
	}}
}

// reopenAfterDelete checks the bounds of what deleteMost did, and waits for the space to come back.
func (r records) reopenAfterDelete() phase {
	return phase{name: "reopen", writes: true, work: func(s *results.Sample) error {
		s.Clients, s.Ops, s.Live = 1, 1, int64(2*r.spared())*r.data.RecordSize()
		if err := r.open(r.config()); err != nil {
			return err
		}
		c, end := newClient(r.engine, r.data, r.Seed), r.data.Records-r.spared()
		return errors.Join(c.at(r.spared()-1).get(), c.at(r.spared()).getDeleted(), c.at(end-1).getDeleted(), c.at(end).get())
	}}
}

// writeBeside has one client overwrite spared records without pause, while another does something else once.
func (r records) writeBeside(name string, other func() error) phase {
	return phase{name: name, writes: true, work: func(s *results.Sample) error {
		c, done := newClient(r.engine, r.data, r.Seed), make(chan error, 1)
		go func() { done <- other() }()
		err := r.drive(s, measure.Load{Limit: 3 * r.Phase, Stride: 1}, []measure.Op{func(uint64) error {
			return c.at(c.random.Below(r.spared())).put()
		}})
		s.Clients, s.UserWritten = 1, c.written
		return errors.Join(err, <-done, r.engine.Sync())
	}}
}

// deleteSmall deletes small ranges all over the store, then syncs. Each turn takes other records.
func (r records) deleteSmall(name string, turn uint64, thenGet bool) phase {
	return phase{name: name, writes: true, work: func(s *results.Sample) error {
		c, ranges := newClient(r.engine, r.data, r.Seed), min(smallRanges, r.data.Records/(3*smallRange))
		places := dataset.New(int64(ranges), r.ValueSize, r.Seed)
		s.Clients = 1
		err := r.drive(s, measure.Load{Count: ranges}, []measure.Op{func(i uint64) error {
			first := places.Shuffled(i)*(r.data.Records/ranges) + turn*smallRange
			if err := r.deleteRanks(first, first+smallRange); err != nil || !thenGet {
				return err
			}
			return c.at(first).getDeleted()
		}})
		return cmp.Or(err, r.engine.Sync())
	}}
}
