package rediskv

import (
	"errors"
	"sync"
)

// each calls do for all nodes at once. Of the errors it returns a lasting one first.
func each(nodes []*node, do func(i int, n *node) error) error {
	errs := make([]error, len(nodes))
	var group sync.WaitGroup
	for i, n := range nodes {
		group.Go(func() { errs[i] = n.blame(do(i, n)) })
	}
	group.Wait()
	var worst error
	for _, err := range errs {
		if worst == nil || err != nil && transient(worst) {
			worst = err
		}
	}
	return worst
}

func (c *client) flush() error {
	if c.cfg.readOnly {
		return nil
	}
	c.flushMu.Lock()
	defer c.flushMu.Unlock()
	return c.retry(func() error {
		generation := c.routes.generation.Load()
		err := each(c.owing(), func(_ int, n *node) error { return n.flush() })
		if err == nil && c.routes.generation.Load() != generation {
			return unavailable("the cluster's masters changed")
		}
		return errors.Join(err, c.history.lost())
	})
}

// owing returns the nodes at which a Flush has something to do.
func (c *client) owing() (nodes []*node) {
	for _, n := range c.allNodes() {
		if n.written.Load() || n.unconfirmed.Load() {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (n *node) flush() error {
	written, unconfirmed := n.written.Swap(false), n.unconfirmed.Swap(false)
	l := &n.flushes
	if !n.client.routes.current.Load().serves(n) {
		l = &n.writes // a node that only imports has no slot to nudge, so a wait covers just its own connection
	}
	err := l.with(func(s *session) error {
		if written && s.refusal != nil {
			return s.refusal
		}
		volatile, check := n.currentCustody().volatile, s.newConfirmation()
		if !unconfirmed {
			// The replicas have the writes already. It is enough that this run is still the master.
			check.wait, check.after = nil, check.before
		}
		if err := s.ask(check.requests()...); err != nil {
			return err
		}
		if !check.facts().master() {
			return errNotMaster
		}
		if unconfirmed {
			if err := check.await(); err != nil {
				return err
			}
		}
		return s.awaitDisk(check.facts(), volatile)
	})
	// A node that has lost its slots has passed its duties on: see adopt.
	if err == nil || transient(err) && !n.client.routes.current.Load().serves(n) {
		return nil
	}
	if written {
		n.written.Store(true)
	}
	if unconfirmed {
		n.unconfirmed.Store(true)
	}
	return err
}
