package rediskv

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// node is the server at one address, over its restarts and replacements.
type node struct {
	client  *client
	address string
	// Separate connections, so that reads do not wait for replicas, nor writes for a flush. The others may wait for
	// a new slot map, which the control lane fetches.
	reads, writes, flushes, control lane

	// What the next Flush must do here: see that the server is still there, and wait for its replicas. A read counts,
	// since it may have shown another client's write that they do not have yet.
	written, unconfirmed atomic.Bool
	askedForMap          atomic.Bool
	// retired is set from the loss of the last slot until the node is sent an import.
	retired atomic.Bool

	file appendOnlyFile

	mu         sync.Mutex
	aliases    aliases
	provenName string // by its certificate
	// orphans are the IDs of connections that were given up with writes on their way, by the run that has them.
	orphans map[string][]int64
	custody
}

func newNode(c *client, address string) *node {
	n := &node{client: c, address: address, orphans: map[string][]int64{}}
	for _, l := range n.lanes() {
		l.node, l.window = n, maxPipeline
	}
	return n
}

func (n *node) lanes() []*lane { return []*lane{&n.reads, &n.writes, &n.flushes, &n.control} }

func (n *node) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("redis at %s: %w", n.address, err)
}

// cutOrphans closes abandoned connections at the server's end, which discards whatever they have yet to deliver.
func (n *node) cutOrphans(s *session) error {
	n.mu.Lock()
	orphans := slices.Clone(n.orphans[s.runID])
	n.mu.Unlock()
	if len(orphans) == 0 {
		return nil
	}
	kills := make([]redis.Cmder, len(orphans))
	for i, id := range orphans {
		kills[i] = request("client", "kill", "id", id)
	}
	// A store's replica can do without the right: a pin that arrives late is soon set again.
	if err := s.ask(kills...); err != nil && (!s.cfg.readOnly || !forbidden(err)) {
		return fmt.Errorf("cut an abandoned connection: %w", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.orphans[s.runID] = slices.DeleteFunc(n.orphans[s.runID], func(id int64) bool { return slices.Contains(orphans, id) })
	return nil
}

// abandonWrites follows a pipeline whose writes may have been executed, or may still be.
func (n *node) abandonWrites(s *session) {
	n.unconfirmed.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	if s.broken {
		n.orphans[s.runID] = append(n.orphans[s.runID], s.id)
	}
}
