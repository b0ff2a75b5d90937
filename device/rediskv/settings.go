package rediskv

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// risk is something that the user can accept, by naming it in the location.
type risk string

const (
	dataLoss  risk = "data-loss"
	eviction  risk = "eviction"
	unchecked risk = "unchecked"
)

// durability is when a write reaches the master's disk.
type durability uint8

const (
	unpromised durability = iota
	onWaitAOF
	beforeReply
)

type settings map[string]string

var checkedSettings = []string{
	"maxmemory-policy", "appendonly", "appendfsync", "no-appendfsync-on-rewrite", "cluster-replica-validity-factor",
}

// checkSettings sets s.durability and s.refusal.
func (s *session) checkSettings(facts info) error {
	args := []any{"config", "get"}
	for _, name := range checkedSettings {
		args = append(args, name)
	}
	reply := redis.NewMapStringStringCmd(context.Background(), args...)
	if err := s.send(reply); err != nil {
		return err
	}
	found, err := reply.Result()
	if transient(err) {
		return err
	}
	if slices.ContainsFunc(checkedSettings, func(name string) bool { return found[name] == "" }) {
		if s.durability, s.refusal = unpromised, nil; !s.cfg.accepted[unchecked] {
			s.refusal = fmt.Errorf("%w: CONFIG GET does not show them: allow it, or add accept=%s to the location",
				ErrSettings, unchecked)
		}
		return nil
	}
	var major, minor int
	_, _ = fmt.Sscanf(facts.text("redis_version"), "%d.%d", &major, &minor) // an unreadable version counts as old
	s.durability, s.refusal = s.cfg.judge(found, major > 7 || major == 7 && minor >= 2)
	return nil
}

// judge returns what the settings promise, and an error for those whose risk has not been accepted.
func (c *config) judge(found settings, hasWaitAOF bool) (durability, error) {
	var faults []string
	refuse := func(r risk, name, want, why string) {
		if !c.accepted[r] {
			faults = append(faults, fmt.Sprintf("%s is %s, so %s: set it to %s, or add accept=%s to the location",
				name, found[name], why, want, r))
		}
	}
	// The volatile policies evict only keys that expire, and records never do.
	if policy := found["maxmemory-policy"]; policy != "noeviction" && !strings.HasPrefix(policy, "volatile-") {
		refuse(eviction, "maxmemory-policy", "noeviction", "a full server drops records")
	}
	if c.cluster && found["cluster-replica-validity-factor"] == "0" {
		refuse(dataLoss, "cluster-replica-validity-factor", "10", "a replica with any data, or none, can take over")
	}
	promise := unpromised
	switch {
	case found["appendonly"] != "yes":
		refuse(dataLoss, "appendonly", "yes (and appendfsync to always)", "a restart loses writes")
	case found["no-appendfsync-on-rewrite"] != "no":
		refuse(dataLoss, "no-appendfsync-on-rewrite", "no", "a power cut during a rewrite loses writes")
	case found["appendfsync"] == "always":
		promise = beforeReply
	case found["appendfsync"] == "everysec" && hasWaitAOF:
		promise = onWaitAOF
	default:
		refuse(dataLoss, "appendfsync", "always", "a power cut loses writes")
	}
	if len(faults) > 0 {
		return promise, fmt.Errorf("%w: %s", ErrSettings, strings.Join(faults, "; "))
	}
	return promise, nil
}
