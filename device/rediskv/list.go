package rediskv

// SCAN names every key that stays on one server throughout. A key whose slot is moving can dodge the scans of both
// ends, so the cluster is scanned again for the slots that did not stand still.

import (
	"context"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/kvrangedb/kvr/device"
)

const (
	scanPage  = 1000
	maxPasses = 16
)

func (c *client) List(prefix device.Prefix, visit func(key []byte) error) error {
	c.meter.Lists.Add(1)
	var done, scannedOpen [slotCount]bool
	before, err := c.survey()
	if err != nil {
		return err
	}
	for range maxPasses {
		for i, n := range before.nodes {
			err := c.scan(n, i < before.masters, c.cfg.name(prefix[:])+"*", func(name string) error {
				key, err := hex.DecodeString(strings.TrimPrefix(name, c.cfg.prefix))
				if err != nil || done[slotOf(name)] {
					return nil // under a longer prefix, or named already
				}
				return visit(key)
			})
			if err != nil {
				return err
			}
		}
		after, err := c.survey()
		if err != nil {
			return err
		}
		for slot, state := range after.slots {
			// While a slot stays open, each key moves once at most, and so cannot dodge two passes.
			still := state == before.slots[slot]
			done[slot] = done[slot] || still && (state.movingTo == "" || scannedOpen[slot])
			scannedOpen[slot] = still
		}
		if !slices.Contains(done[:], false) {
			return nil
		}
		before = after
	}
	return unavailable("slots kept moving during %d passes of a listing", maxPasses)
}

// scan visits the names on n that match. It stops early if n served slots, fails and loses them, which the next
// survey shows.
func (c *client) scan(n *node, served bool, pattern string, visit func(name string) error) error {
	var cursor uint64
	var runID string
	for {
		if err := c.gate.Enter(); err != nil {
			return err
		}
		var names []string
		err := c.leave(c.retry(func() error {
			err := n.control.with(func(s *session) error {
				if s.runID != runID {
					cursor, runID = 0, s.runID // a cursor means nothing to another run
				}
				page := redis.NewScanCmd(context.Background(), nil, "scan", cursor, "match", pattern, "count", scanPage)
				if err := s.ask(page); err != nil {
					return err
				}
				names, cursor = page.Val()
				return nil
			})
			if transient(err) && served && !c.routes.current.Load().serves(n) {
				cursor = 0
				return nil
			}
			return n.blame(err)
		}))
		for i := 0; err == nil && i < len(names); i++ {
			err = visit(names[i])
		}
		if err != nil || cursor == 0 {
			return err
		}
	}
}

// survey is where keys can be, by each master's own account.
type survey struct {
	// nodes is the masters, and then those that only import.
	nodes   []*node
	masters int
	slots   [slotCount]slotState
}

type slotState struct {
	// owner includes the configuration epoch, which shows a slot that has left and come back.
	owner, movingTo string
}

func (c *client) survey() (*survey, error) {
	if err := c.gate.Enter(); err != nil {
		return nil, err
	}
	var found *survey
	err := c.leave(c.retry(func() error {
		masters := c.routes.current.Load().masters
		found = &survey{nodes: slices.Clone(masters), masters: len(masters)}
		for _, n := range masters {
			if err := n.control.with(found.add); err != nil {
				return n.blame(err)
			}
		}
		if slot := slices.IndexFunc(found.slots[:], func(s slotState) bool { return s.owner == "" }); slot >= 0 {
			return unavailable("no master serves slot %d", slot)
		}
		return nil
	}))
	return found, err
}

func (v *survey) add(s *session) error {
	if !s.cfg.cluster {
		if err := s.read(nil); err != nil {
			return err
		}
		for slot := range v.slots {
			v.slots[slot].owner = s.runID // what a server named counts only if it is still the master
		}
		return nil
	}
	reply := request("cluster", "nodes")
	if err := s.ask(reply); err != nil {
		return err
	}
	// A line is ID IP:PORT@BUS[,HOSTNAME] FLAGS MASTER PING PONG EPOCH LINK SLOT...
	var own []string
	addresses := map[string]string{}
	for line := range strings.Lines(reply.Val()) {
		if fields := strings.Fields(line); len(fields) >= 8 {
			if addresses[fields[0]] = fields[1]; strings.Contains(fields[2], "myself") {
				own = fields
			}
		}
	}
	if own == nil {
		return errors.New("CLUSTER NODES does not describe the node itself")
	}
	for _, field := range own[8:] {
		// A field is SLOT, FIRST-LAST, [SLOT->-TARGET] or [SLOT-<-SOURCE].
		if slot, target, moving := strings.Cut(strings.Trim(field, "[]"), "->-"); moving {
			v.update(slot, slot, func(state *slotState) { state.movingTo = target })
			if n := s.node.peerFromNodes(addresses[target]); n != nil && !slices.Contains(v.nodes, n) {
				v.nodes = append(v.nodes, n) // a new master has no slot yet
			}
		} else if !strings.HasPrefix(field, "[") {
			first, last, isRange := strings.Cut(field, "-")
			if !isRange {
				last = first
			}
			owner := own[0] + " " + own[6]
			v.update(first, last, func(state *slotState) { state.owner += owner })
		}
	}
	return nil
}

func (v *survey) update(first, last string, change func(*slotState)) {
	from, fromErr := strconv.ParseUint(first, 10, 14)
	to, toErr := strconv.ParseUint(last, 10, 14)
	for slot := from; fromErr == nil && toErr == nil && slot <= to; slot++ {
		change(&v.slots[slot])
	}
}

// peerFromNodes returns the node at an address from CLUSTER NODES, by its host name if n is known by one.
func (n *node) peerFromNodes(address string) *node {
	endpoint, rest, _ := strings.Cut(address, "@")
	colon := strings.LastIndexByte(endpoint, ':')
	if colon < 0 {
		return nil
	}
	host := endpoint[:colon]
	if extras := strings.Split(rest, ","); len(extras) > 1 && extras[1] != "" {
		if _, err := netip.ParseAddrPort(n.address); err != nil {
			host = extras[1]
		}
	}
	return n.peer(host, endpoint[colon+1:])
}
