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
	facts := info(c.before.Val())
	c.goal = position{facts.text("master_replid"), facts.number("master_repl_offset")}
	facts = info(c.after.Val())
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

// countReplicas returns how many replicas have reached offset, and sets s.replicas to how many must.
func (s *session) countReplicas(facts info, offset int64) (have int) {
	var live, syncing int
	for i := range facts.number("connected_slaves") {
		var state string
		var reached, lag int64
		for field := range strings.SplitSeq(facts.text(fmt.Sprint("slave", i)), ",") {
			switch name, value, _ := strings.Cut(field, "="); name {
			case "state":
				state = value
			case "offset":
				reached, _ = strconv.ParseInt(value, 10, 64)
			case "lag":
				lag, _ = strconv.ParseInt(value, 10, 64)
			}
		}
		switch {
		case state != "online" || reached == 0 && offset > 0:
			syncing++ // one that is still loading the master's data has reported no offset
		case reached >= offset:
			live, have = live+1, have+1
		case lag <= maxLag:
			live++
		}
	}
	// A replica that has lost its link can still be promoted, so it counts until the cluster has declared it failed.
	electable := len(s.node.client.routes.current.Load().replicas[s.node]) - syncing
	s.replicas = max(s.cfg.replicas, live, electable)
	return have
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
