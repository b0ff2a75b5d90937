// Package measure runs clients against the clock, and reads what the process used.
package measure

import (
	"sync"
	"sync/atomic"
	"time"
)

// Op does operation number i. Over all clients the numbers are distinct.
type Op func(i uint64) error

// Load says how much work to do. It ends after Count operations or after Limit, whichever is set.
type Load struct {
	Count uint64
	Limit time.Duration
	// Enough, if set, ends the work before Limit. It is asked after each timed operation.
	Enough func() bool
	// Stride is how many operations go by for each one that is timed. A prime keeps out of step with the engine.
	Stride int
}

// Outcome is what the clients did.
type Outcome struct {
	Ops     int64
	Latency Histogram
}

// Drive runs the clients, one goroutine each, and returns the first error, which stops them all. Between two
// operations a client reads one shared flag. Each does at least one, unless Count is used up.
func Drive(load Load, ops []Op) (*Outcome, error) {
	var (
		stop atomic.Bool
		next = new(struct {
			atomic.Uint64
			_ [56]byte // on a cache line of its own
		})
		clients sync.WaitGroup

		mu      sync.Mutex
		outcome Outcome
		failure error
	)
	count, chunk := load.Count, min(max(load.Count/uint64(16*len(ops)), 1), 256)
	if load.Limit > 0 {
		count, chunk = 1<<62, 256
	}
	began := time.Now()
	for _, op := range ops {
		clients.Go(func() {
			var own Outcome
			var err error
			untimed := 0
		work:
			for {
				end := next.Add(chunk)
				if end-chunk >= count {
					break
				}
				for i := end - chunk; i < min(end, count); i++ {
					if untimed > 0 {
						untimed--
						err = op(i)
					} else {
						untimed = load.Stride - 1
						before := time.Since(began)
						err = op(i)
						after := time.Since(began)
						own.Latency.Add(after - before)
						// A timer would be late when the clients keep every processor busy.
						if load.Limit > 0 && after >= load.Limit || load.Enough != nil && load.Enough() {
							stop.Store(true)
						}
					}
					own.Ops++
					if err != nil || stop.Load() {
						break work
					}
				}
			}
			mu.Lock()
			defer mu.Unlock()
			outcome.Ops += own.Ops
			outcome.Latency.Merge(&own.Latency)
			if err != nil && failure == nil {
				failure = err
				stop.Store(true)
			}
		})
	}
	clients.Wait()
	return &outcome, failure
}
