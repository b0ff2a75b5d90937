package rediskv

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// node is the server at one address, over its restarts.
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

	mu    sync.Mutex
	runID string
	// orphans are the IDs of connections that were given up with writes on their way.
	orphans []int64
	// wrote is set once the node holds an acknowledged write.
	wrote bool
	// volatile counts the pipelines that were acknowledged before they were on its disk, and synced those that are now.
	volatile, synced uint64
	// witness names the last record set here, unless it has been deleted. A restart must bring it back.
	witness string
}

func newNode(c *client, address string) *node {
	n := &node{client: c, address: address}
	n.reads.node, n.writes.node, n.flushes.node, n.control.node = n, n, n, n
	return n
}

func (n *node) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("redis at %s: %w", n.address, err)
}

// unsynced reports whether a power cut could lose an acknowledged write. The caller holds mu.
func (n *node) unsynced() bool { return n.synced < n.volatile }

var errRestarted = unavailable("it has restarted")

// recognize notes the run that s has reached. If that is a new one, it must have what the last acknowledged.
func (n *node) recognize(s *session, facts info) error {
	n.mu.Lock()
	previous, wrote, unsynced, witness := n.runID, n.wrote, n.unsynced(), n.witness
	n.mu.Unlock()
	if previous == s.runID {
		return nil
	}
	// What a replica holds does not matter: history judges the master that took over.
	if previous != "" && wrote && s.master {
		switch {
		case facts.text("aof_enabled") != "1":
			return n.client.history.lose(n, "restarted with no append-only file")
		case unsynced:
			return n.client.history.lose(n, "restarted before they were known to be on its disk")
		case witness != "":
			present := request(verbExists, witness)
			if err := s.ask(present); err != nil && errorCode(err) != "MOVED" && errorCode(err) != "ASK" {
				return err
			}
			if present.Val() == "0" {
				return n.client.history.lose(n, "restarted without the last record that it had acknowledged")
			}
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.runID != s.runID {
		if n.runID != previous || n.wrote != wrote || n.unsynced() != unsynced {
			return errRestarted // to be judged again
		}
		n.runID, n.orphans = s.runID, nil
	}
	return nil
}

// cutOrphans closes abandoned connections at the server's end, which discards whatever they have yet to deliver.
func (n *node) cutOrphans(s *session) error {
	n.mu.Lock()
	current, orphans := n.runID == s.runID, slices.Clone(n.orphans)
	n.mu.Unlock()
	if !current {
		s.broken = true
		return errRestarted
	}
	if len(orphans) == 0 {
		return nil
	}
	kills := make([]redis.Cmder, len(orphans))
	for i, id := range orphans {
		kills[i] = request("client", "kill", "id", id)
	}
	if err := s.ask(kills...); err != nil {
		return fmt.Errorf("cut an abandoned connection: %w", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.runID == s.runID {
		n.orphans = slices.DeleteFunc(n.orphans, func(id int64) bool { return slices.Contains(orphans, id) })
	}
	return nil
}

func (n *node) beginWrites(batch []*command) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.ContainsFunc(batch, func(cmd *command) bool { return cmd.verb == verbDel && cmd.name == n.witness }) {
		n.witness = ""
	}
}

// abandonWrites follows a pipeline whose writes may have been executed, or may still be.
func (n *node) abandonWrites(s *session) {
	n.unconfirmed.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	if s.broken && n.runID == s.runID {
		n.orphans = append(n.orphans, s.id)
	}
}

// acknowledge takes responsibility for the writes of batch, unless the server that made them is known to be gone.
func (n *node) acknowledge(s *session, at position, batch []*command) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.runID != s.runID {
		return errRestarted
	}
	if err := n.client.history.extend(at); err != nil {
		return err
	}
	n.written.Store(true)
	if n.wrote = true; s.durability != beforeReply {
		n.volatile++
	}
	for _, cmd := range batch {
		switch {
		case cmd.verb == verbDel && cmd.name == n.witness:
			n.witness = ""
		case cmd.verb == verbSet && (cmd.err == nil && !cmd.onlyIfAbsent || errors.Is(cmd.err, redis.Nil)):
			n.witness = cmd.name
		}
	}
	return nil
}

// inherit follows the arrival of slots from another node.
func (n *node) inherit(from *node) {
	from.mu.Lock()
	wrote, unsynced := from.wrote, from.unsynced()
	from.mu.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.wrote = n.wrote || wrote; unsynced {
		n.volatile++
	}
	n.unconfirmed.Store(true)
}

// retire follows the loss of the node's last slot: its data is another's now.
func (n *node) retire() {
	n.retired.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.wrote, n.synced, n.witness = false, n.volatile, ""
}
