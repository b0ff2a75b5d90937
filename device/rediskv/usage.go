package rediskv

// Usage is the figure that each server itself compares with maxmemory, so it can be relied on, and the store needs no
// ballast. It counts everything on the servers, other prefixes included.

import (
	"math"

	"github.com/kvrangedb/kvr/device"
)

// Usage asks every master, and like any command tries again until the time-out.
func (c *client) Usage() (device.Usage, error) {
	if err := c.gate.Enter(); err != nil {
		return device.Usage{}, err
	}
	var usage device.Usage
	err := c.retry(func() (err error) {
		usage, err = c.measure()
		return err
	})
	return usage, c.leave(err)
}

// measure takes the free space to be what the masters can take, each its share of the slots, until one is full.
func (c *client) measure() (device.Usage, error) {
	m := c.routes.current.Load()
	memory := make([]info, len(m.masters))
	err := each(m.masters, func(i int, n *node) error {
		return n.control.with(func(s *session) error {
			facts, err := s.askMaster("memory")
			memory[i] = facts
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
