package study

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/rangefilter"
)

// The variants of the filter study. The two splits are followed by their bits a key.
const (
	FilterOff    = "off"
	FilterBottom = "bottom-heavy"
	FilterLinear = "linear"
	// FilterDefault is what a store has unless told otherwise.
	FilterDefault = FilterBottom + " 18"
)

var filterStudy = Study{
	Name:    "filter",
	Summary: "empty queries with both caches off, without the range filter and against its bits a key",
	Cases: func(scale float64) (cases []results.Case) {
		c := results.Case{System: systems.Ours, ValueSize: 100, Records: scaled(1_000_000, scale)}
		for _, c.Variant = range []string{FilterOff, FilterDefault} {
			cases = append(cases, onBothMedia(c)...)
		}
		c.Medium = results.Host
		for _, split := range []string{FilterBottom, FilterLinear} {
			for _, bits := range []int{6, 12, 18, 24} {
				if c.Variant = fmt.Sprint(split, " ", bits); c.Variant != FilterDefault {
					cases = append(cases, c)
				}
			}
		}
		return cases
	},
	Stages: []func(*run) error{runFilter},
}

// emptyQuery asks for what is not there, in a store whose keys are the first 8 bytes of the data set's.
type emptyQuery struct {
	*client
	db           *kvrangedb.DB
	lower, upper [8]byte
}

// stored returns a key of the store, as a number.
func (q *emptyQuery) stored() uint64 { return binary.BigEndian.Uint64(q.atRandom().key[:]) }

// vacant returns a place that is further than 2^16 from every key.
func (q *emptyQuery) vacant() uint64 {
	const margin = 1 << 17
	return q.stored() + margin + q.random.Below(math.MaxUint64/q.data.Records/2-2*margin)
}

func (q *emptyQuery) scan(opts kvrangedb.IterOptions) error {
	it, err := q.db.NewIter(&opts)
	if err != nil {
		return err
	}
	if it.First() {
		return errors.Join(fmt.Errorf("an empty range has key %x", it.Key()), it.Close())
	}
	return it.Close()
}

func (q *emptyQuery) scanFrom(start uint64) error {
	binary.BigEndian.PutUint64(q.lower[:], start)
	binary.BigEndian.PutUint64(q.upper[:], start+1+q.random.Below(32))
	return q.scan(kvrangedb.IterOptions{LowerBound: q.lower[:], UpperBound: q.upper[:]})
}

func (q *emptyQuery) prefix() error {
	binary.BigEndian.PutUint64(q.lower[:], q.vacant())
	return q.scan(kvrangedb.IterOptions{Prefix: q.lower[:6]})
}

func (q *emptyQuery) absent() error {
	binary.BigEndian.PutUint64(q.lower[:], q.vacant())
	if _, err := q.db.AppendValue(q.scratch[:0], q.lower[:]); !errors.Is(err, kvrangedb.ErrNotFound) {
		return errors.Join(fmt.Errorf("key %x is not reported absent", q.lower), err)
	}
	return nil
}

var emptyQueries = []struct {
	name string
	ask  func(*emptyQuery) error
}{
	{"range beside a key", func(q *emptyQuery) error { return q.scanFrom(q.stored() + 1) }},
	{"range at random", func(q *emptyQuery) error { return q.scanFrom(q.vacant()) }},
	{"absent prefix", (*emptyQuery).prefix},
	{"absent Get", (*emptyQuery).absent},
}

func runFilter(run *run) error {
	r, cfg := run.records(), run.config()
	if cfg.NoFilter = r.Variant == FilterOff; !cfg.NoFilter {
		var split string
		if _, err := fmt.Sscan(r.Variant, &split, &cfg.Filter.BitsPerKey); err != nil {
			return err
		}
		if split == FilterLinear {
			cfg.Filter.Split = rangefilter.SplitLinear
		}
	}
	db, err := r.loadShortKeys(cfg)
	if err != nil {
		return err
	}
	for _, query := range emptyQueries {
		p := r.emptyQueries(query.name, db, measure.Load{Limit: r.Phase / 2}, query.ask)
		p.x = cfg.Filter.BitsPerKey
		if err := r.measure(p); err != nil {
			return err
		}
	}
	return nil
}

// putShortKey puts the i-th record of the random order, under the first 8 bytes of its key.
func (c *client) putShortKey(i uint64) error {
	key := c.at(c.data.Shuffled(i)).key[:8]
	return c.engine.Put(key, c.data.Fill(c.value, key, &c.random))
}

// loadShortKeys loads the store, and opens it again with no caches.
func (r records) loadShortKeys(cfg systems.Config) (*kvrangedb.DB, error) {
	if err := r.open(cfg); err != nil {
		return nil, err
	}
	if err := r.unmeasured(r.data.Records, (*client).putShortKey); err != nil {
		return nil, err
	}
	cfg.Cache = 0
	if err := r.open(cfg); err != nil {
		return nil, err
	}
	return r.engine.(*systems.KVRangeDB).DB, nil
}

func (r records) emptyQueries(name string, db *kvrangedb.DB, load measure.Load, ask func(*emptyQuery) error) phase {
	p := r.reading(name, load, func(c *client) measure.Op {
		q := &emptyQuery{client: c, db: db}
		return func(uint64) error { return ask(q) }
	})
	p.after = func(s *results.Sample) (err error) {
		s.Extra[results.FilterBits] = 8 * float64(db.Stats().Index.RangeFilterBytes) / float64(r.Records)
		if r.Medium == results.Host {
			s.Extra[results.ShareThatRead], err = r.shareThatRead(db, ask)
		}
		return err
	}
	return p
}

// shareThatRead asks one query at a time, to tell which of them read the device.
func (r records) shareThatRead(db *kvrangedb.DB, ask func(*emptyQuery) error) (float64, error) {
	q := &emptyQuery{client: newClient(r.engine, r.data, r.Seed), db: db}
	queries, readers := min(r.Records, 50_000), 0.0
	for range queries {
		before, _ := r.site.Counters()
		if err := ask(q); err != nil {
			return 0, err
		}
		if after, _ := r.site.Counters(); after.Reads > before.Reads {
			readers++
		}
	}
	return readers / float64(queries), nil
}
