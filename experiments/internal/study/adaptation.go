package study

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// queryShapes are the variants of the adaptation study. Each store is asked queries of one shape.
var queryShapes = []queryShape{
	{prefix: true, bits: 32}, {prefix: true, bits: 24}, {prefix: true, bits: 16}, {prefix: true, bits: 8},
	{bits: 5}, {bits: 10}, {bits: 20}, {bits: 30},
}

// queryShape is a range that spans 2^bits numbers. A prefix is one that starts at a multiple of its span.
type queryShape struct {
	prefix bool
	bits   int
}

func (s queryShape) String() string {
	if s.prefix {
		return fmt.Sprintf("prefixes of %d B", 8-s.bits/8)
	}
	return fmt.Sprintf("ranges of 2^%d", s.bits)
}

// ask makes an empty query at a random place between two keys.
func (s queryShape) ask(q *emptyQuery) error {
	span := uint64(1) << s.bits
	start := q.stored() + span + q.random.Below(math.MaxUint64/q.data.Records/2-3*span)
	binary.BigEndian.PutUint64(q.lower[:], start)
	if s.prefix {
		return q.scan(kvrangedb.IterOptions{Prefix: q.lower[:8-s.bits/8]})
	}
	binary.BigEndian.PutUint64(q.upper[:], start+span)
	return q.scan(kvrangedb.IterOptions{LowerBound: q.lower[:], UpperBound: q.upper[:]})
}

var adaptationStudy = Study{
	Name:    "adaptation",
	Summary: "empty queries of one prefix length or range width, once the range filter has adapted to them, and after Compact",
	Cases: func(scale float64) (cases []results.Case) {
		c := results.Case{Medium: results.Host, System: systems.Ours, ValueSize: 100, Records: scaled(400_000, min(scale, 100))}
		for _, shape := range queryShapes {
			c.Variant = shape.String()
			cases = append(cases, c)
		}
		return cases
	},
	Stages: []func(*run) error{runAdaptation},
}

func runAdaptation(run *run) error {
	r, cfg := run.records(), run.config()
	var shape queryShape
	for _, shape = range queryShapes {
		if shape.String() == r.Variant {
			break
		}
	}
	db, err := r.loadShortKeys(cfg)
	if err != nil {
		return err
	}
	// The timed queries are those that the filter learns from. The share that read the device is counted after them.
	queries := func(name string) phase {
		return r.emptyQueries(name, db, measure.Load{Count: min(r.data.Records, 50_000)}, shape.ask)
	}
	// A few writes all over the store give Compact a reason to rebuild every partition.
	rebuild := func() error {
		const oneIn = 100
		if err := r.unmeasured(r.data.Records/oneIn, (*client).putShortKey); err != nil {
			return err
		}
		return r.engine.Compact()
	}
	compacted := queries("compacted")
	compacted.before = rebuild
	learning := queries("learning")
	learning.writes = true // the store makes its filters again in the background
	return r.measure(learning, queries("adapted"), compacted)
}
