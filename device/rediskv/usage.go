package rediskv

// Usage is the figure that each server itself compares with maxmemory, so it can be relied on, and the store needs no
// ballast. It counts everything on the servers, other prefixes included.

import (
	"math"
	"sync"
	"time"

	"github.com/kvrangedb/kvr/device"
)

// usageLifetime is how long other clients' writes can go unnoticed.
const usageLifetime = 100 * time.Millisecond

type usageCache struct {
	mu       sync.Mutex
	usage    device.Usage
	taken    time.Time
	counters device.Counters // at that time
}

func (c *client) Usage() (device.Usage, error) {
	if err := c.gate.Enter(); err != nil {
		return device.Usage{}, err
	}
	defer c.gate.Leave()
	cache := &c.usage
	cache.mu.Lock()
	defer cache.mu.Unlock()
	counters := c.Counters()
	since := counters.Since(cache.counters)
	added := int64(since.BytesWritten) + int64(since.Writes)*int64(limits.RecordOverhead)
	estimate := device.Usage{Used: cache.usage.Used + added, Capacity: cache.usage.Capacity}
	// Near the limit, where the figure decides something, it is always fresh.
	ample := estimate.Capacity == 0 || estimate.Used < estimate.Capacity/4*3
	if time.Since(cache.taken) < usageLifetime && since.Deletes == 0 && ample {
		return estimate, nil
	}
	measure := func() error {
		usage, err := c.measure()
		if err == nil {
			cache.usage, cache.taken, cache.counters = usage, time.Now(), counters
		}
		return err
	}
	if cache.taken.IsZero() {
		err := c.retry(measure)
		return cache.usage, err
	}
	if err := measure(); !transient(err) {
		return cache.usage, err
	}
	// Statistics should not hang while a master is away, so they get the estimate.
	c.refreshSoon()
	return estimate, nil
}

// measure takes the free space to be what the masters can take, each its share of the slots, until one is full.
func (c *client) measure() (device.Usage, error) {
	m := c.routes.current.Load()
	memory := make([]info, len(m.masters))
	err := each(m.masters, func(i int, n *node) error {
		return n.control.with(func(s *session) error {
			reply := request("info", "memory")
			err := s.ask(reply)
			memory[i] = info(reply.Val())
			return err
		})
	})
	if err != nil {
		return device.Usage{}, err
	}
	var usage device.Usage
	free := math.Inf(1)
	for i, facts := range memory {
		used := max(0, facts.number("used_memory")-facts.number("mem_not_counted_for_evict"))
		usage.Used += used
		if limit := facts.number("maxmemory"); limit > 0 {
			free = min(free, float64(max(0, limit-used))*slotCount/float64(m.slots[m.masters[i]]))
		}
	}
	if free < math.MaxInt64/2 {
		usage.Capacity = usage.Used + int64(free)
	}
	return usage, nil
}
