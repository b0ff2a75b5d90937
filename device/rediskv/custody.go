package rediskv

// The server behind an address can restart, or be replaced by its replica. The one that answers next is used only if
// it has the writes that were acknowledged there.

import (
	"errors"
	"slices"

	"github.com/redis/go-redis/v9"
)

// custody is what a node answers for. It is under the node's mu.
type custody struct {
	runID string
	// wrote is set once the node holds an acknowledged write.
	wrote bool
	// stream, if one is known, is the replication stream in which history has the end of those writes.
	stream string
	// volatile counts the pipelines that were acknowledged before they were on its disk, and synced those that are now.
	volatile, synced uint64
	// witness names the last record set here, unless it has been deleted. A restart must bring it back.
	witness string
}

// unsynced reports whether a power cut could lose an acknowledged write.
func (c *custody) unsynced() bool { return c.synced < c.volatile }

var errRestarted = unavailable("it has restarted, or been replaced")

func (n *node) currentCustody() custody {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.custody
}

func (n *node) isRun(runID string) bool { return n.currentCustody().runID == runID }

// recognize notes the run and the stream that s has reached. If either is new, the server is judged first.
func (n *node) recognize(s *session, facts info) error {
	known, stream := n.currentCustody(), facts.position().stream
	newStream := facts.master() && known.stream != "" && known.stream != stream
	if known.runID == s.runID && !newStream {
		return nil
	}
	// What a replica holds does not matter: history judges the master that took over.
	if known.runID != "" && known.wrote && facts.master() {
		if err := n.judge(s, known, facts); err != nil {
			return err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.custody == known:
		n.runID = s.runID
		if newStream {
			n.stream = stream
		}
	case n.runID != s.runID:
		return errRestarted // to be judged again
	}
	return nil
}

// judge ends the device's life unless the master that s has reached has what was acknowledged.
func (n *node) judge(s *session, known custody, facts info) error {
	history := &n.client.history
	fork, promoted := facts.fork()
	switch sameRun := known.runID == s.runID; {
	case promoted && fork.stream == known.stream:
		return history.lost() // it has compared the offsets
	case sameRun && (!promoted || s.cfg.cluster):
		return nil // a master also starts a stream for its first replica, and a cluster's may have handed its slots on
	case sameRun:
		return n.checkWitness(s, known.witness, "came back from following another master")
	case !facts.appendOnly():
		return history.lose(n, "restarted, or was replaced, with no append-only file")
	case known.unsynced():
		return history.lose(n, "restarted, or was replaced, before they were known to be on its disk")
	}
	return n.checkWitness(s, known.witness, "restarted, or was replaced,")
}

func (n *node) checkWitness(s *session, witness, event string) error {
	if witness == "" {
		return nil
	}
	present := request(verbExists, witness)
	if err := s.ask(present); err != nil && errorCode(err) != "MOVED" && errorCode(err) != "ASK" {
		return err
	}
	switch {
	case present.Val() != "0":
		return nil
	case n.currentCustody().witness != witness:
		return errRestarted // another connection may have deleted it, so the server is to be judged again
	}
	return n.client.history.lose(n, event+" without the last record that it had acknowledged")
}

func (n *node) beginWrites(batch []*command) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.ContainsFunc(batch, func(cmd *command) bool { return cmd.verb == verbDel && cmd.name == n.witness }) {
		n.witness = ""
	}
}

// acknowledge takes responsibility for the writes of batch, unless the server that made them is known to be gone.
func (n *node) acknowledge(s *session, at position, batch []*command, onDisk bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.runID != s.runID {
		return errRestarted
	}
	if err := n.client.history.extend(at); err != nil {
		return err
	}
	n.written.Store(true)
	n.wrote, n.stream = true, at.stream
	if !onDisk {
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

// markSynced records that the first count volatile pipelines are on the disk.
func (n *node) markSynced(count uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.synced = max(n.synced, count)
}

// inherit follows the arrival of slots from another node.
func (n *node) inherit(from *node) {
	theirs := from.currentCustody()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.wrote = n.wrote || theirs.wrote
	n.stream = "" // nothing says where in it the slots arrived
	if theirs.unsynced() {
		n.volatile++
	}
	n.unconfirmed.Store(true)
}

// retire follows the loss of the node's last slot: its data is another's now.
func (n *node) retire() {
	n.retired.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.wrote, n.stream, n.synced, n.witness = false, "", n.volatile, ""
}
