package redistest

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	// Slots is the number of a cluster's hash slots.
	Slots  = 16384
	shards = 3
)

// Cluster is three masters with a replica each.
type Cluster struct {
	// Masters[i] is followed by Replicas[i], and starts with the i-th third of the slots. A failover swaps the two.
	Masters, Replicas []*Server

	t testing.TB
}

// StartCluster runs a cluster, and waits until it serves every slot and all nodes know all replicas.
func StartCluster(t testing.TB, config Config) *Cluster {
	t.Helper()
	c := &Cluster{t: t}
	for i := range shards {
		master := start(t, config, true)
		master.Do("cluster", "addslotsrange", i*Slots/shards, (i+1)*Slots/shards-1)
		c.Masters, c.Replicas = append(c.Masters, master), append(c.Replicas, start(t, config, true))
	}
	servers := c.Servers()
	for i, s := range servers {
		s.Do("cluster", "set-config-epoch", i+1)
	}
	for i, s := range servers {
		for _, other := range servers[:i] {
			s.Do("cluster", "meet", host, other.Port, other.busPort)
		}
	}
	for i, replica := range c.Replicas {
		id := c.Masters[i].id()
		Eventually(t, "the nodes to meet", func() bool { return strings.Contains(replica.Do("cluster", "nodes"), id) })
		replica.Do("cluster", "replicate", id)
	}
	c.AwaitHealth()
	return c
}

func (s *Server) id() string { return s.Do("cluster", "myid") }

// Servers returns the masters and then the replicas.
func (c *Cluster) Servers() []*Server { return slices.Concat(c.Masters, c.Replicas) }

// Location returns the cluster's location, with no password, and with the given NAME=VALUE options.
func (c *Cluster) Location(options ...string) string {
	var hosts []string
	for _, s := range c.Masters {
		hosts = append(hosts, s.Addr())
	}
	return c.Masters[0].location("-cluster", strings.Join(hosts, ","), options)
}

// AwaitHealth waits until every replica is in step, and every node says so. All must be running.
func (c *Cluster) AwaitHealth() {
	c.t.Helper()
	for i, replica := range c.Replicas {
		replica.AwaitSync(c.Masters[i])
	}
	for _, s := range c.Servers() {
		Eventually(c.t, "the cluster to agree", func() bool {
			slots := s.Do("cluster", "slots")
			unknown := func(replica *Server) bool { return !strings.Contains(slots, replica.id()) }
			return !slices.ContainsFunc(c.Replicas, unknown) && strings.Contains(s.Do("cluster", "info"), "cluster_state:ok")
		})
	}
}

// Set changes a setting on every node, until it restarts.
func (c *Cluster) Set(name, value string) {
	c.t.Helper()
	for _, s := range c.Servers() {
		s.Do("config", "set", name, value)
	}
}

// Failover has shard i's replica take over. The mode is none for an orderly handover, "force" or "takeover".
func (c *Cluster) Failover(i int, mode ...any) {
	c.t.Helper()
	client := c.Replicas[i].Client()
	defer client.Close()
	// Redis abandons an attempt after five seconds, and the voters turn down a replica that has missed some news.
	var asked time.Time
	c.awaitPromotion(i, func() {
		if time.Since(asked) > 6*time.Second {
			asked = time.Now()
			if err := client.Do(context.Background(), append([]any{"cluster", "failover"}, mode...)...).Err(); err != nil {
				c.t.Logf("asking for a failover: %v", err)
			}
		}
	})
}

// AwaitElection lets shard i's replica replace a master that has failed, and waits until it has.
func (c *Cluster) AwaitElection(i int) {
	c.t.Helper()
	c.Replicas[i].Do("config", "set", "cluster-replica-no-failover", "no")
	c.awaitPromotion(i, func() {})
	c.Masters[i].Do("config", "set", "cluster-replica-no-failover", "yes")
}

func (c *Cluster) awaitPromotion(i int, prompt func()) {
	c.t.Helper()
	Eventually(c.t, "a replica's promotion", func() bool {
		prompt()
		return c.Replicas[i].Info("role") == "master"
	})
	c.Masters[i], c.Replicas[i] = c.Replicas[i], c.Masters[i]
}

// MoveSlot moves a slot between shards as redis-cli does, but a few keys at a time. If midway is not nil, it is called
// before each step, while the slot is open. It returns how many keys moved.
func (c *Cluster) MoveSlot(slot, from, to int, midway func()) (moved int) {
	c.t.Helper()
	source, target := c.Masters[from], c.Masters[to]
	targetID := target.id()
	target.Do("cluster", "setslot", slot, "importing", source.id())
	source.Do("cluster", "setslot", slot, "migrating", targetID)
	for {
		if midway != nil {
			midway()
		}
		keys, _ := source.do("cluster", "getkeysinslot", slot, 4).Slice() // it is always an array
		if len(keys) == 0 {
			break
		}
		args := []any{"migrate", host, target.Port, "", 0, Patience.Milliseconds()}
		if password := source.config.Password; password != "" {
			args = append(args, "auth", password)
		}
		source.Do(append(append(args, "keys"), keys...)...)
		moved += len(keys)
	}
	target.Do("cluster", "setslot", slot, "node", targetID)
	source.Do("cluster", "setslot", slot, "node", targetID)
	return moved
}
