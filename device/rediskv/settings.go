package rediskv

import (
	"context"
	"fmt"
	"maps"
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

// settings maps names to values. One that the server hides is empty.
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
	if transient(reply.Err()) {
		return reply.Err()
	}
	found := facts.settings()
	maps.Copy(found, reply.Val())
	s.durability, s.refusal = s.cfg.judge(found, s.hasWaitAOF)
	return nil
}

// settings returns those that INFO shows, which it does even where CONFIG has been removed.
func (i info) settings() settings {
	return settings{
		"maxmemory-policy": i.text("maxmemory_policy"),
		"appendonly":       map[string]string{"0": "no", "1": "yes"}[i.text("aof_enabled")],
	}
}

// judge returns what the settings promise, and an error for those whose risk has not been accepted.
func (c *config) judge(found settings, hasWaitAOF bool) (durability, error) {
	var faults []string
	refuse := func(r risk, name, want, why string) {
		if found[name] != "" && !c.accepted[r] {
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
	hidden := slices.DeleteFunc(slices.Clone(checkedSettings), func(name string) bool { return found[name] != "" })
	if len(hidden) > 0 && !c.accepted[unchecked] {
		faults = append(faults, fmt.Sprintf("CONFIG GET does not show %s: allow it, or add accept=%s to the location",
			strings.Join(hidden, ", "), unchecked))
	}
	if len(faults) > 0 {
		return promise, fmt.Errorf("%w: %s", ErrSettings, strings.Join(faults, "; "))
	}
	return promise, nil
}
