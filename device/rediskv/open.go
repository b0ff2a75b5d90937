package rediskv

import (
	"errors"
	"time"

	"github.com/kvrangedb/kvr/device"
)

// openTries is enough for a connection that drops, and gives a prompt answer about a server that is not there.
const openTries = 8

func open(cfg *config) (device.Device, error) {
	start := time.Now()
	for try := 1; ; try++ {
		c := &client{cfg: cfg}
		err := c.discover()
		if err == nil {
			return c, nil
		}
		c.disconnect()
		switch waited := time.Since(start); {
		case occupied(err) && waited > cfg.timeout:
			return nil, cfg.giveUp(err)
		case occupied(err):
			time.Sleep(pause(try))
		case !transient(err) || try >= openTries || waited > cfg.attemptTimeout():
			return nil, err
		}
	}
}

var errLoading = unavailable("it is loading its data")

// occupied reports whether a server is there, and will answer once it has loaded its data or finished a script.
func occupied(err error) bool { return errors.Is(err, errLoading) || errorCode(err) == "BUSY" }

// discover makes one try at finding the servers, and checks them.
func (c *client) discover() error {
	c.routes.nodes = map[string]*node{}
	m := newSlotMap()
	c.routes.current.Store(m)
	for _, address := range c.cfg.seeds {
		c.node(address)
	}
	if !c.cfg.cluster {
		n := c.node(c.cfg.seeds[0])
		m.assign(n, 0, slotCount-1)
		return n.blame(n.control.with((*session).checkFitness))
	}
	if err := c.refresh(); err != nil {
		return err
	}
	// Replicas too, since any may become a master. A node that is down has its settings checked when it is first used.
	return each(c.allNodes(), func(_ int, n *node) error {
		err := n.control.with((*session).checkFitness)
		untrustedMaster := badCertificate(err) && c.routes.current.Load().serves(n)
		if transient(err) && !untrustedMaster {
			return nil
		}
		return err
	})
}

// checkFitness returns why a writer cannot use the server, if it cannot.
func (s *session) checkFitness() error {
	if s.cfg.readOnly {
		return nil
	}
	if s.refusal != nil {
		return s.refusal
	}
	return s.checkRights()
}
