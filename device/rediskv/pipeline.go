package rediskv

import (
	"context"
	"errors"
	"slices"

	"github.com/redis/go-redis/v9"
)

// exchange sends batch and then extra as one pipeline, and leaves each command's reply in it.
func (s *session) exchange(batch []*command, extra ...redis.Cmder) error {
	requests := make([]*redis.StringCmd, len(batch))
	pipeline := make([]redis.Cmder, 0, len(batch)+len(extra))
	for i, cmd := range batch {
		if cmd.asking {
			pipeline = append(pipeline, request("asking"))
		}
		requests[i] = cmd.request()
		pipeline = append(pipeline, requests[i])
	}
	err := s.send(append(pipeline, extra...)...)
	for i, cmd := range batch {
		if cmd.reply, cmd.err = requests[i].Bytes(); err != nil {
			cmd.err = nil // a failed exchange does not show what was refused
		}
	}
	return err
}

var errNotMaster = unavailable("it is a replica, and only a master will do")

// write runs batch, and succeeds once what the server executed can be acknowledged.
func (s *session) write(batch []*command) error {
	if s.refusal != nil {
		return s.refusal
	}
	s.node.beginWrites(batch)
	check := s.newConfirmation()
	err := s.exchange(batch, check.requests()...)
	changed := slices.ContainsFunc(batch, func(cmd *command) bool { return executed(cmd.err) })
	if err == nil && (!changed || s.cfg.readOnly) { // a pin that is lost is soon set again
		return nil
	}
	if err == nil {
		err = s.confirm(check, batch)
	}
	if err != nil {
		for _, cmd := range batch {
			cmd.unsure = cmd.unsure || executed(cmd.err)
		}
		s.node.abandonWrites(s)
	}
	return err
}

// confirm acknowledges batch once the replicas have it.
func (s *session) confirm(check *confirmation, batch []*command) error {
	if err := check.await(); err != nil {
		return err
	}
	onDisk, err := s.syncsEachWrite(check.facts())
	if err != nil {
		return err
	}
	return s.node.acknowledge(s, check.goal, batch, onDisk)
}

// read runs batch, and succeeds if the answers are a master's.
func (s *session) read(batch []*command) error {
	defer s.node.unconfirmed.Store(true)
	var err error
	switch {
	case !s.cfg.readOnly && !s.node.client.flushed.Load():
		return s.readForRecovery(batch)
	case s.cfg.cluster:
		err = s.exchange(batch) // a cluster's replica redirects
	default:
		err = s.readAlone(batch)
	}
	if err != nil {
		return err
	}
	return s.checkAbsences(batch)
}

// readAlone also asks for the role, since a lone server that has been made a replica goes on answering.
func (s *session) readAlone(batch []*command) error {
	role := redis.NewSliceCmd(context.Background(), "role")
	if err := s.exchange(batch, role); err != nil {
		return err
	}
	if reply, err := role.Result(); err != nil || len(reply) > 0 && reply[0] == "master" {
		return err
	}
	return errNotMaster
}

// readForRecovery is how a writer reads until its first Flush. It builds on what it finds then, which may be a write
// of the last writer that had not returned. So a failover that loses it must be noticed, as if it had been acknowledged.
func (s *session) readForRecovery(batch []*command) error {
	reply := request("info", "replication")
	if err := s.exchange(batch, reply); err != nil {
		return err
	}
	facts, err := reply.Result()
	if err != nil {
		return err
	}
	if !info(facts).master() {
		return errNotMaster
	}
	if err := s.checkAbsences(batch); err != nil {
		return err
	}
	return s.node.client.history.extend(info(facts).position())
}

// checkAbsences comes before a key is reported absent. A cluster's master that was replaced while it hung, or was cut
// off, does not know it for a while, and would deny its successor's records. But its replica has left it.
func (s *session) checkAbsences(batch []*command) error {
	absent := func(cmd *command) bool {
		return errors.Is(cmd.err, redis.Nil) || cmd.verb == verbExists && string(cmd.reply) == "0"
	}
	expected := s.node.electable()
	if expected == 0 || !slices.ContainsFunc(batch, absent) {
		return nil
	}
	// In a round trip of its own, so that a server that has just woken has seen its replica's connection close.
	facts, err := s.askMaster()
	if err != nil {
		return err
	}
	following := slices.DeleteFunc(facts.replicas(), func(r replica) bool { return !r.syncing && r.lag > freshLag })
	if len(following) < expected {
		return unavailable("only %d of its %d replicas follow it, so another may be the master%s",
			len(following), expected, s.node.nameAbsentees(facts, following))
	}
	return nil
}
