package commit

import (
	"cmp"
	"encoding/binary"
	"errors"
	"runtime"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Scratch is the memory that one commit works in. It is for one goroutine, and can be used again.
type Scratch struct {
	plan     homes.Plan
	buf      []byte
	entry    pack.Entry
	shrinker compress.Shrinker
	shrunk   Batch
	// stripe is the counter by which it pins a state.
	stripe readstate.Stripe
}

// NewScratch returns one.
func NewScratch() *Scratch { return &Scratch{stripe: readstate.NextStripe()} }

// Memory returns about how many bytes it keeps.
func (s *Scratch) Memory() int {
	return cap(s.buf) + s.plan.Memory() + s.shrinker.Memory() + s.shrunk.entries.Memory()
}

// Touch brings in the memory that a commit of key will need, so that it does not wait for that under the lock.
func (c *Committer) Touch(key []byte) { c.config.States.Current().Tables[0].Touch(memtable.Hash(key)) }

// Commit commits all of b, which is not empty, or after an error none. The exception is a failed flush under
// SyncWrites: b is then committed, and may not be durable. Tx is nil unless b is that transaction's.
func (c *Committer) Commit(s *Scratch, b *Batch, tx *Tx) error {
	if err := c.checkLog(b); err != nil {
		return err
	}
	b = c.shrink(s, b)
	defer s.forgetOriginal()
	if c.config.Homes.Concerns(b.hasHot, b.largestAuto) {
		// A transaction is checked and committed in one hold of the lock, so it has no time to create homes.
		c.config.Homes.Plan(&s.plan, &b.entries, tx == nil, s.stripe)
		defer s.plan.Reset()
	}
	logEnd, delay, err := c.enter(s, b, tx)
	if err != nil {
		return err
	}
	if delay > 0 {
		c.config.Clock.Sleep(delay)
	}
	if c.config.SyncWrites {
		return c.log.Sync(logEnd)
	}
	return nil
}

// checkLog fails while an earlier log record cannot be written. If that is for want of room, it reclaims first.
func (c *Committer) checkLog(b *Batch) error {
	err := c.log.Check()
	if err == nil || !errors.Is(err, device.ErrNoSpace) {
		return err
	}
	if err := c.config.Gate.ReclaimFor(b.request(0), err); err != nil {
		return err
	}
	return c.log.Check()
}

// enter commits b. It returns the end of the log after it, and how long the caller should pause.
func (c *Committer) enter(s *Scratch, b *Batch, tx *Tx) (logEnd uint64, delay time.Duration, err error) {
	cost := c.cost(b, len(s.plan.Puts()))
	c.mu.Lock()
	if cost <= c.budget {
		c.budget -= cost
	} else {
		c.mu.Unlock()
		if err := c.config.Gate.Admit(b.request(cost)); err != nil {
			return 0, 0, err
		}
		defer c.config.Gate.Done()
		c.mu.Lock()
	}
	delay, err = c.commitLocked(s, b, tx)
	logEnd = c.log.End()
	yield := c.turnIsOver()
	c.mu.Unlock()
	if yield {
		defer runtime.Gosched()
	}
	if err == nil {
		c.log.Pump()
	}
	return logEnd, delay, err
}

// commitLocked may release the lock meanwhile.
func (c *Committer) commitLocked(s *Scratch, b *Batch, tx *Tx) (delay time.Duration, err error) {
	if err := c.makeRoom(b); err != nil {
		return 0, err
	}
	// A split may narrow the bounds at any moment, and then waits for this lock. One commit must see one of them.
	state := c.config.States.Current()
	if err := checkOwnsAll(state, b); err != nil {
		return 0, err
	}
	if tx != nil {
		if err := c.validate(tx, b); err != nil {
			return 0, err
		}
	}
	c.createHomes(&s.plan, b)
	immutable := len(state.Immutable())
	if !c.mayPause(immutable) {
		c.record(s, b, state)
		return 0, nil
	}
	before := c.fill()
	c.record(s, b, state)
	return c.pause(immutable, before), nil
}

func checkOwnsAll(state *readstate.State, b *Batch) error {
	if !state.Bounded() {
		return nil
	}
	for e := b.entries.Walk(); e.Next(); {
		if err := state.CheckOwns(e.Key); err != nil && e.Op() != pack.DeleteRange {
			return err
		}
	}
	return nil
}

// createHomes releases the lock while it writes. The active table stays the same, and b still fits in it.
func (c *Committer) createHomes(plan *homes.Plan, b *Batch) {
	tickets := plan.TakeTickets(c.lastTicket)
	if tickets == 0 {
		return
	}
	c.lastTicket += tickets
	t := c.active
	t.hold(b, +1)
	c.mu.Unlock()
	c.config.Homes.Create(plan)
	c.mu.Lock()
	c.awaitStreaming()
	t.hold(b, -1)
	if t.closing && t.holders == 0 {
		c.holdersLeft.Broadcast()
	}
}

// touchAhead is how many writes ahead a batch brings in their slots.
const touchAhead = 16

// record appends b to the log and to the active table. If b is large, it releases the lock meanwhile.
func (c *Committer) record(s *Scratch, b *Batch, state *readstate.State) {
	invariants.AssertHeld(&c.mu, "commit")
	c.limitReaders(b)
	if c.isLarge(b) {
		c.startStreaming()
	}
	t, planned := c.active, s.plan.Puts()
	all := b.entries.Walk()
	ahead := b.entries.Walk()
	for all.Next() {
		// Each key's slot is a miss of the processor's cache, and so several are asked for at a time.
		for b.count > 1 && ahead.Number < all.Number+touchAhead && ahead.Next() {
			t.Touch(memtable.Hash(ahead.Key))
		}
		e := &all.Entry
		op := commitlog.Op{Op: e.Op(), Key: e.Key, Extra: e.Tag}
		switch {
		case op.Op == pack.DeleteRange:
			r := rangeOf(e)
			if state.Bounded() {
				// Left wider than the store, it would delete keys that a merge adds later.
				r = r.Intersect(state.Bounds)
				e = s.newEntry(pack.DeleteRange, r.Start, r.End, nil)
			}
			op.Key, op.Extra = r.Start, r.End
		case len(planned) > 0 && int(planned[0].Number) == all.Number:
			op.Op = pack.PutAway
			if planned[0].Created {
				op.Op, op.HomeLength, op.HomeSize = pack.PutHome, uint32(len(e.Raw)), e.Size()
				e = s.homeEntry(e, planned[0].Ticket)
			}
			planned = planned[1:]
		case op.Op == pack.Put && c.goesInline(e):
			op.Op, op.Value = pack.PutInline, e.Value
		}
		op.At = c.log.Append(e, op.Op, all.Number == b.count-1)
		t.logBytes += int64(len(e.Raw))
		t.Apply(&op)
	}
	t.Publish()
	// This is not deferred: if the device panics halfway, no other commit may publish that half with its own.
	if c.streaming {
		c.stopStreaming()
	}
	c.counts.Commits++
	c.counts.Writes += uint64(b.count)
	c.counts.PutBytes += uint64(b.putBytes)
	if c.config.Committed != nil {
		c.config.Committed(cmp.Or(b.original, b))
	}
}

// limitReaders sees to it that a reader holds no more than about a stretch of what is written after it came.
func (c *Committer) limitReaders(next *Batch) {
	c.sinceLimit += int64(next.entries.Size())
	if c.sinceLimit > c.config.Sizes.Load().Stretch {
		c.config.States.LimitReaders(c.log.End())
		c.sinceLimit = int64(next.entries.Size())
	}
}

func rangeOf(e *pack.Entry) index.Range {
	if len(e.Value) == 0 {
		return index.Range{Start: e.Key}
	}
	return index.Range{Start: e.Key, End: e.Value}
}

// newEntry returns a log entry that is valid until the next call.
func (s *Scratch) newEntry(op pack.Op, key, value, tag []byte) *pack.Entry {
	s.buf = pack.AppendEntry(s.buf[:0], op, 0, key, value, tag)
	s.entry.Parse(s.buf)
	return &s.entry
}

// homeEntry returns the log entry which says that e went home. It is valid until the next call.
func (s *Scratch) homeEntry(e *pack.Entry, ticket uint64) *pack.Entry {
	var value [3 * binary.MaxVarintLen64]byte
	return s.newEntry(pack.PutHome, e.Key, commitlog.HomeValue(value[:0], ticket, e), e.Tag)
}
