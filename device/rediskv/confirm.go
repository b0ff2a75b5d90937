package rediskv

// Every pipeline of writes waits for the master's replicas, rather than leave that to Flush. So a failover loses only
// writes that have not returned, and those are sent again. Above all, a Create that has won stays won.
//
// WAIT only prompts the replicas and sleeps. What counts is the offsets in INFO: since Redis 7.2, WAIT covers only the
// connection's own changes, and a repeated write may have made none.

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// waitStep is the longest that one WAIT blocks. The set of replicas is looked at again after it.
	waitStep = 100 * time.Millisecond
	// maxLag is how many seconds a silent replica is waited for. It is Redis's default for min-replicas-max-lag.
	maxLag = 10
	// freshLag is the most seconds of silence from a replica that still follows. It reports once a second.
	freshLag = 2
	// nudgeScript changes something, even on a full server, so that a wait on this connection covers all before it.
	nudgeScript = "#!lua flags=allow-oom\nreturn redis.call('set', KEYS[1], '', 'px', 1)"
)

// confirmation waits until the replicas have all that the master had at one moment.
type confirmation struct {
	s *session
	// The requests. There is no wait while no replica is expected, and then after is before.
	before, wait, after *redis.StringCmd
	goal                position
}

func (s *session) newConfirmation() *confirmation {
	c := &confirmation{s: s, before: request("info", "replication")}
	if c.after = c.before; s.replicas > 0 {
		c.wait, c.after = s.waitRequest(), request("info", "replication")
	}
	return c
}

func (s *session) waitMillis() int64 { return min(waitStep, s.cfg.attemptTimeout()/4).Milliseconds() }

func (s *session) waitRequest() *redis.StringCmd { return request("wait", s.replicas, s.waitMillis()) }

// requests returns what must be sent, behind the writes, before await.
func (c *confirmation) requests() []redis.Cmder {
	if c.wait == nil {
		return []redis.Cmder{c.before}
	}
	return []redis.Cmder{c.before, c.wait, c.after}
}

func (c *confirmation) await() error {
	s := c.s
	if err := firstError(c.requests()); err != nil {
		return err
	}
	c.goal = info(c.before.Val()).position()
	facts := info(c.after.Val())
	for start := time.Now(); ; {
		if facts.text("role") != "master" || facts.text("master_replid") != c.goal.stream {
			return errNotMaster
		}
		s.node.client.history.noteFork(s.node, facts)
		have := s.countReplicas(facts, c.goal.offset)
		if have >= s.replicas {
			return nil
		}
		switch waited := time.Since(start); {
		case waited > s.cfg.attemptTimeout():
			return unavailable("%d of the %d replicas that must have a write confirmed it", have, s.replicas)
		case waited > waitStep:
			s.node.client.refreshSoon() // the cluster may have given a replica up
		}
		wait, after := s.waitRequest(), request("info", "replication")
		// Without the nudge, the replicas still report once a second.
		if err := s.send(s.nudgeRequest(), wait, after); err != nil {
			return err
		}
		if err := firstError([]redis.Cmder{wait, after}); err != nil {
			return err
		}
		facts = info(after.Val())
	}
}

// replica is what a master knows of one that is connected.
type replica struct {
	syncing     bool
	offset, lag int64
}

func (i info) replicas() (all []replica) {
	for n := range i.number("connected_slaves") {
		var r replica
		line := i.text(fmt.Sprint("slave", n))
		if line == "" {
			break
		}
		for field := range strings.SplitSeq(line, ",") {
			switch name, value, _ := strings.Cut(field, "="); name {
			case "state":
				r.syncing = value != "online"
			case "offset":
				r.offset, _ = strconv.ParseInt(value, 10, 64)
			case "lag":
				r.lag, _ = strconv.ParseInt(value, 10, 64)
			}
		}
		all = append(all, r)
	}
	return all
}

// countReplicas returns how many replicas have reached offset, and sets s.replicas to how many must.
func (s *session) countReplicas(facts info, offset int64) (have int) {
	var live, syncing int
	for _, r := range facts.replicas() {
		switch {
		case r.syncing || r.offset == 0 && offset > 0:
			syncing++ // one that is still loading the master's data has reported no offset
		case r.offset >= offset:
			live, have = live+1, have+1
		case r.lag <= maxLag:
			live++
		}
	}
	s.replicas = max(s.cfg.replicas, live, s.node.electable()-syncing)
	return have
}

// electable is how many replicas the cluster could promote in the node's place. One that has lost its link counts
// until it is declared failed. A node that has been replaced has its successor.
func (n *node) electable() int {
	m := n.client.routes.current.Load()
	if !m.serves(n) && n.retired.Load() {
		return 1
	}
	return len(m.replicas[n])
}

// nudgeRequest sets a key that expires at once, in a slot of this node if it has any.
func (s *session) nudgeRequest() *redis.StringCmd {
	routes := &s.node.client.routes
	m, name := routes.current.Load(), ""
	for range 8 * slotCount {
		name = s.cfg.prefix + "!" + strconv.FormatUint(routes.nudges.Add(1), 36)
		if m.owner(name) == s.node || !m.serves(s.node) {
			break
		}
	}
	return request("eval", nudgeScript, 1, name)
}
