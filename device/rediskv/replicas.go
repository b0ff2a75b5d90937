package rediskv

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
)

// replica is what a master knows of one that is connected.
type replica struct {
	address     string
	syncing     bool
	offset, lag int64
}

// copying reports whether the replica is making a full copy. While it loads one, it has reported no offset.
func (r replica) copying(goal int64) bool { return r.syncing || r.offset == 0 && goal > 0 }

// lags reports whether the replica follows its master, and has yet to reach goal.
func (r replica) lags(goal int64) bool { return !r.copying(goal) && r.offset < goal }

func (i info) replicas() (all []replica) {
	for n := range i.number("connected_slaves") {
		var r replica
		var ip, port string
		line := i.text(fmt.Sprint("slave", n))
		if line == "" {
			break
		}
		for field := range strings.SplitSeq(line, ",") {
			switch name, value, _ := strings.Cut(field, "="); name {
			case "ip":
				ip = value
			case "port":
				port = value
			case "state":
				r.syncing = value != "online"
			case "offset":
				r.offset, _ = strconv.ParseInt(value, 10, 64)
			case "lag":
				r.lag, _ = strconv.ParseInt(value, 10, 64)
			}
		}
		r.address = net.JoinHostPort(ip, port)
		all = append(all, r)
	}
	return all
}

// countReplicas returns how many replicas have reached offset, and sets s.replicas to how many must.
func (s *session) countReplicas(facts info, offset int64) (have int) {
	var live, syncing int
	for _, r := range facts.replicas() {
		switch {
		case r.copying(offset):
			syncing++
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

// nameAbsentees returns the end of an error's text: the replicas, connected or electable, that are not among present.
func (n *node) nameAbsentees(facts info, present []replica) string {
	var addresses []string
	for _, r := range facts.replicas() {
		addresses = append(addresses, r.address)
	}
	for _, r := range n.client.routes.current.Load().replicas[n] {
		addresses = append(addresses, r.numericAddress())
	}
	addresses = slices.DeleteFunc(addresses, func(address string) bool {
		return slices.ContainsFunc(present, func(r replica) bool { return r.address == address })
	})
	if len(addresses) == 0 {
		return ""
	}
	slices.Sort(addresses)
	return fmt.Sprintf(": repair or shut down the replica at %s", strings.Join(slices.Compact(addresses), " and "))
}

// numericAddress is the node's address as its master gives it.
func (n *node) numericAddress() string {
	host, port, _ := net.SplitHostPort(n.address) // it was made by JoinHostPort
	n.mu.Lock()
	defer n.mu.Unlock()
	return net.JoinHostPort(cmp.Or(n.aliases.ip, host), port)
}
