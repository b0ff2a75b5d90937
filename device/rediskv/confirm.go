package rediskv

// Every pipeline of writes waits for the master's replicas, rather than leave that to Flush. So a failover loses only
// writes that have not returned, and those are sent again. Above all, a Create that has won stays won.
//
// WAIT only prompts the replicas and sleeps. What counts is the offsets in INFO: since Redis 7.2, WAIT covers only the
// connection's own changes, and a repeated write may have made none.

import (
	"slices"
	"strconv"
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
	c := &confirmation{s: s, before: request("info", "replication", "persistence")}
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

// facts is what the server said straight after the writes.
func (c *confirmation) facts() info { return info(c.before.Val()) }

func (c *confirmation) await() error {
	s := c.s
	if err := firstError(c.requests()); err != nil {
		return err
	}
	c.goal = c.facts().position()
	facts := info(c.after.Val())
	for start := time.Now(); ; {
		if !facts.master() || facts.text("master_replid") != c.goal.stream {
			return errNotMaster
		}
		s.node.client.history.noteFork(s.node, facts)
		have := s.countReplicas(facts, c.goal.offset)
		if have >= s.replicas {
			return nil
		}
		switch waited := time.Since(start); {
		case waited > s.cfg.attemptTimeout():
			excused := slices.DeleteFunc(facts.replicas(), func(r replica) bool { return r.lags(c.goal.offset) })
			return unavailable("%d of the %d replicas that must have a write confirmed it%s",
				have, s.replicas, s.node.nameAbsentees(facts, excused))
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
