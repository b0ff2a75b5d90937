package rediskv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	slotCount = 16384
	// refreshPause is the least time between two readings of the slot map.
	refreshPause = 50 * time.Millisecond
	// refreshPatience is how long one node has to answer before the next is asked as well.
	refreshPatience = 100 * time.Millisecond
)

// routes is what is known of the servers. go-redis's cluster client is not used, since it hides which node ran a
// command, and repeats one without cutting the connection that it was first sent on.
type routes struct {
	current atomic.Pointer[slotMap]
	// generation rises when the set of masters changes, which has every session inspect its server again.
	generation atomic.Uint64
	nudges     atomic.Uint64
	refreshing atomic.Bool
	background sync.WaitGroup

	mu    sync.Mutex
	nodes map[string]*node
}

// slotMap does not change once it is current. A lone server has every slot.
type slotMap struct {
	owners  [slotCount]*node
	masters []*node
	slots   map[*node]int
	// replicas leaves out those that have failed, or have never held data.
	replicas map[*node][]*node
}

func newSlotMap() *slotMap { return &slotMap{slots: map[*node]int{}, replicas: map[*node][]*node{}} }

func (m *slotMap) assign(n *node, first, last int) {
	if !m.serves(n) {
		m.masters = append(m.masters, n)
	}
	for slot := first; slot <= last; slot++ {
		m.owners[slot] = n
	}
	m.slots[n] += last - first + 1
}

func (m *slotMap) owner(name string) *node { return m.owners[slotOf(name)] }

func (m *slotMap) serves(n *node) bool { return m.slots[n] > 0 }

// slotOf is the CRC-16/XMODEM of a name with no hash tag, modulo the number of slots.
func slotOf(name string) int {
	var crc uint16
	for i := range len(name) {
		x := crc>>8 ^ uint16(name[i])
		x ^= x >> 4
		crc = crc<<8 ^ x<<12 ^ x<<5 ^ x
	}
	return int(crc % slotCount)
}

func (c *client) node(address string) *node {
	c.routes.mu.Lock()
	defer c.routes.mu.Unlock()
	if c.routes.nodes[address] == nil {
		c.routes.nodes[address] = newNode(c, address)
	}
	return c.routes.nodes[address]
}

func (c *client) allNodes() []*node {
	c.routes.mu.Lock()
	defer c.routes.mu.Unlock()
	return slices.Collect(maps.Values(c.routes.nodes))
}

func (c *client) disconnect() {
	c.routes.background.Wait()
	for _, n := range c.allNodes() {
		for _, l := range n.lanes() {
			l.disconnect()
		}
	}
}

// refreshSoon has the slot map read again in the background. The caller's next try will show whether that helped.
func (c *client) refreshSoon() {
	if !c.cfg.cluster || !c.routes.refreshing.CompareAndSwap(false, true) {
		return
	}
	c.routes.background.Go(func() {
		defer c.routes.refreshing.Store(false)
		_ = c.refresh()
		time.Sleep(refreshPause)
	})
}

// refresh adopts the slot map of the first node to answer. The nodes come in random order, so one that is cut off
// and out of date does not mislead for long.
func (c *client) refresh() error {
	type answer struct {
		m   *slotMap
		err error
	}
	nodes := c.allNodes()
	answers := make(chan answer, len(nodes))
	var errs []error
	for asked := 0; len(errs) < len(nodes); {
		var next <-chan time.Time
		if asked < len(nodes) {
			n := nodes[asked]
			asked, next = asked+1, time.After(refreshPatience)
			c.routes.background.Go(func() {
				m, err := n.readSlotMap()
				answers <- answer{m, n.blame(err)}
			})
		}
		select {
		case <-next:
		case a := <-answers:
			if a.err == nil {
				c.adopt(a.m)
				return nil
			}
			errs = append(errs, a.err)
		}
	}
	return errors.Join(errs...)
}

func (n *node) readSlotMap() (*slotMap, error) {
	// Questions must not pile up behind a node that hangs.
	if !n.askedForMap.CompareAndSwap(false, true) {
		return nil, unavailable("it has yet to answer")
	}
	defer n.askedForMap.Store(false)
	reply := redis.NewClusterSlotsCmd(context.Background(), "cluster", "slots")
	if err := n.control.with(func(s *session) error { return s.ask(reply) }); err != nil {
		return nil, err
	}
	m := newSlotMap()
	for _, span := range reply.Val() {
		if span.Start < 0 || span.Start > span.End || span.End >= slotCount || len(span.Nodes) == 0 {
			return nil, fmt.Errorf("CLUSTER SLOTS names the slots %d to %d, on %d nodes", span.Start, span.End, len(span.Nodes))
		}
		shard := make([]*node, len(span.Nodes))
		for i, member := range span.Nodes {
			host, port, err := net.SplitHostPort(member.Addr)
			if err != nil || strings.HasPrefix(host, "?") {
				return nil, fmt.Errorf("CLUSTER SLOTS names the address %q: check cluster-announce-hostname", member.Addr)
			}
			shard[i] = n.peer(host, port)
			shard[i].setAliases(aliases{ip: member.NetworkingMetadata["ip"], hostname: member.NetworkingMetadata["hostname"]})
		}
		m.assign(shard[0], span.Start, span.End)
		m.replicas[shard[0]] = shard[1:]
	}
	if len(m.masters) == 0 {
		return nil, unavailable("its cluster has no slots assigned")
	}
	return m, nil
}

// adopt makes m current. A master that has gained slots takes over what Flush owed to their last owner.
func (c *client) adopt(m *slotMap) {
	old := c.routes.current.Load()
	heirs := map[[2]*node]bool{}
	for slot, from := range old.owners {
		if to := m.owners[slot]; to == nil && from != nil {
			m.assign(from, slot, slot) // until a successor is known, this is where Flush must look
		} else if from != nil && from != to {
			heirs[[2]*node{from, to}] = true
		}
	}
	for pair := range heirs {
		pair[1].inherit(pair[0])
	}
	if len(old.masters) != len(m.masters) || slices.ContainsFunc(old.masters, func(n *node) bool { return !m.serves(n) }) {
		c.routes.generation.Add(1)
	}
	for _, n := range old.masters {
		if !m.serves(n) {
			n.retire()
		}
	}
	c.routes.current.Store(m)
}
