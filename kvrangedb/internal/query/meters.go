package query

import (
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Counts is what an engine's readers have done. A scan is counted when it is closed.
type Counts struct {
	Gets, Seeks uint64
	Index       index.Tally
	Values      values.Counts
	// Prefetched counts the values that scans read ahead, and Unused those that they then did not reach.
	Prefetched, Unused uint64
	// Skipped is the steps that scans spent on tombstones.
	Skipped uint64
}

// meters is one stripe of the counts.
type meters struct {
	_                                    [40]byte
	gets, seeks, valueReads, filterSkips atomic.Uint64
	indexHits, indexMisses               atomic.Uint64
	valueHits, valueMisses               atomic.Uint64
	prefetched, unused, skipped          atomic.Uint64
}

// add spares the atomic operation for the many counts that are zero.
func add(to *atomic.Uint64, n uint64) {
	if n != 0 {
		to.Add(n)
	}
}

func (m *meters) addTally(t index.Tally) {
	add(&m.indexHits, t.CacheHits)
	add(&m.indexMisses, t.CacheMisses)
	add(&m.filterSkips, t.FilterSkips)
}

func (m *meters) addFetched(c values.Counts) {
	add(&m.valueReads, c.Reads)
	add(&m.valueHits, c.CacheHits)
	add(&m.valueMisses, c.CacheMisses)
}

// AddTally counts lookups that were made in the index without the engine.
func (e *Engine) AddTally(t index.Tally) { e.meters[0].addTally(t) }

// Counts sums the stripes.
func (e *Engine) Counts() (c Counts) {
	for i := range e.meters {
		m := &e.meters[i]
		c.Gets += m.gets.Load()
		c.Seeks += m.seeks.Load()
		c.Index.CacheHits += m.indexHits.Load()
		c.Index.CacheMisses += m.indexMisses.Load()
		c.Index.FilterSkips += m.filterSkips.Load()
		c.Values.Reads += m.valueReads.Load()
		c.Values.CacheHits += m.valueHits.Load()
		c.Values.CacheMisses += m.valueMisses.Load()
		c.Prefetched += m.prefetched.Load()
		c.Skipped += m.skipped.Load()
		c.Unused += m.unused.Load()
	}
	return c
}
