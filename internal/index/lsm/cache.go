package lsm

import (
	"slices"
	"sync"
)

// cache decides which blocks stay in their slots, by the CLOCK rule. A hit never comes here: it only sets a bit in its slot.
type cache struct {
	capacity int64

	mu   sync.Mutex
	used int64
	// Every slot that the cache filled, and some that were emptied since.
	ring    []*slot
	hand    int
	emptied int
}

// insert keeps b in s, at the cost of blocks not used lately.
func (c *cache) insert(s *slot, b block) {
	if int64(s.size) > c.capacity {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.fill(b) {
		return
	}
	c.used += int64(s.size)
	for c.used > c.capacity {
		c.tick()
	}
	c.ring = append(c.ring, s)
	if c.hand < len(c.ring)-1 {
		// The place just behind the hand gives a new block a whole turn.
		last := len(c.ring) - 1
		c.ring[c.hand], c.ring[last] = c.ring[last], c.ring[c.hand]
		c.hand++
	}
}

func (c *cache) tick() {
	if c.hand >= len(c.ring) {
		c.hand = 0
	}
	s := c.ring[c.hand]
	if s.referenced.Swap(false) && s.resident() != nil {
		c.hand++
		return
	}
	if s.empty() {
		c.used -= int64(s.size)
	}
	last := len(c.ring) - 1
	c.ring[c.hand], c.ring[last] = c.ring[last], nil
	c.ring = c.ring[:last]
}

// adopt takes over the blocks of a run just written, as far as there is room. No reader has seen the run.
func (c *cache) adopt(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range r.slots {
		if s := &r.slots[i]; c.used+int64(s.size) <= c.capacity {
			c.used += int64(s.size)
			c.ring = append(c.ring, s)
		} else {
			s.empty()
		}
	}
}

// forget frees the room that a replaced run takes.
func (c *cache) forget(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range r.slots {
		if s := &r.slots[i]; s.empty() {
			c.used -= int64(s.size)
			c.emptied++
		}
	}
	if c.emptied > len(c.ring)/2 {
		c.ring = slices.DeleteFunc(c.ring, func(s *slot) bool { return s.resident() == nil })
		c.emptied = 0
	}
}

func (c *cache) size() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.used
}
