// Package homes writes direct values: each has a record of its own, named by the hash of its key, which a Get finds
// with one read and no index.
//
// A home is written only when that destroys nothing. A commit only ever creates one, only-if-absent; if the key has
// one already, the value goes into the log and its entry is Stale. Changing or deleting a home is left to write-back
// and to the sweep, which are jobs, and so never run together.
//
// A home is stamped with a ticket, taken while its commit holds room in the active table. So the homes that the
// index has are exactly those up to some ticket, and a reader that finds a later one knows to ignore it.
package homes

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Placement is the hint that a put carries in its batch. Package kvrangedb says what each means.
type Placement uint8

// The placements.
const (
	Auto Placement = iota
	Hot
	Cold
	Inline
)

// CreatorConfig is what a creator is made with.
type CreatorConfig struct {
	Values *values.Source
	States *readstate.States
	Epoch  uint32
	// Disabled is set for a store that has no homes.
	Disabled bool
	// NoPacking makes Auto mean Hot.
	NoPacking bool
}

// Creator makes the homes of commits. It is safe for many goroutines.
type Creator struct {
	config CreatorConfig
	limits device.Limits
	// largestPacked is the longest value that Auto leaves in a pack.
	largestPacked int
}

// NewCreator returns a creator.
func NewCreator(config CreatorConfig) *Creator {
	c := &Creator{config: config, limits: config.Values.Device.Limits(), largestPacked: config.Values.Layout.PackSize / 2}
	if config.NoPacking {
		c.largestPacked = -1
	}
	return c
}

// Plan is the puts of one batch whose values belong at home. It keeps its memory from one batch to the next.
type Plan struct {
	batch *pack.List
	puts  []Put
	buf   []byte
	key   record.Key
}

// Put is one of them. Unless its home is Created, its value goes into the log.
type Put struct {
	// Number is its place in the batch.
	Number  int32
	Created bool
	try     bool
	Ticket  uint64
}

// Puts returns them, in order.
func (p *Plan) Puts() []Put { return p.puts }

// Reset empties the plan.
func (p *Plan) Reset() { p.batch, p.puts = nil, p.puts[:0] }

// Memory returns about how many bytes the plan keeps.
func (p *Plan) Memory() int {
	const putSize = 16
	return cap(p.buf) + putSize*cap(p.puts)
}

// Concerns reports whether a batch may have puts for a plan, given what it has of each placement.
func (c *Creator) Concerns(hasHot bool, largestAuto int) bool {
	return !c.config.Disabled && (hasHot || largestAuto > c.largestPacked)
}

// Plan fills p from a batch's entries. With create false, all homes are left to write-back.
func (c *Creator) Plan(p *Plan, batch *pack.List, create bool, stripe readstate.Stripe) {
	state := c.config.States.Pin(stripe)
	defer state.Unpin(stripe)
	p.batch = batch
	for e := batch.Walk(); e.Next(); {
		if c.belongsAtHome(&e.Entry) {
			p.puts = append(p.puts, Put{Number: int32(e.Number), try: create && !mayHaveHome(state, e.Key)})
		}
	}
}

func (c *Creator) belongsAtHome(e *pack.Entry) bool {
	if e.Op() != pack.Put || pack.StampSize+len(e.Raw) > c.limits.MaxValue {
		return false
	}
	placement := Placement(e.Hint())
	return placement == Hot || placement == Auto && len(e.Value) > c.largestPacked
}

// mayHaveHome guesses, from memory, whether creating key's home would be a wasted command.
func mayHaveHome(state *readstate.State, key []byte) bool {
	hash := memtable.Hash(key)
	var e index.Entry
	for _, t := range state.Tables {
		if t.Snapshot().Get(hash, key, &e) && e.Flags&(index.Direct|index.Stale) != 0 {
			return true
		}
	}
	return state.Index.MayHaveHome(key)
}

// TakeTickets gives each home that is to be created a ticket after last, and returns how many it took.
func (p *Plan) TakeTickets(last uint64) (taken uint64) {
	for i := range p.puts {
		if p.puts[i].try {
			taken++
			p.puts[i].Ticket = last + taken
		}
	}
	return taken
}

// Create writes the homes that have tickets. It cannot fail: whatever keeps a home from being created, its value is
// logged as one whose home is stale, which also covers a create that failed and took effect.
func (c *Creator) Create(p *Plan) {
	var queue *record.Queue
	if len(p.puts) > 1 && c.limits.QueueDepth > 1 {
		queue = record.NewQueue(c.config.Values.Device)
	}
	for e, rest := p.batch.Walk(), p.puts; len(rest) > 0 && e.Next(); {
		put := &rest[0]
		if int(put.Number) != e.Number {
			continue
		}
		rest = rest[1:]
		switch {
		case !put.try:
		case queue == nil:
			p.buf = c.create(put, &e.Entry, &p.key, p.buf)
		default:
			entry := e.Entry
			queue.Go(func() error {
				c.create(put, &entry, new(record.Key), nil)
				return nil
			})
		}
	}
	if queue != nil {
		_ = queue.Wait() // no command returns an error
	}
}

// create works in key and buf, and returns buf.
func (c *Creator) create(put *Put, e *pack.Entry, key *record.Key, buf []byte) []byte {
	id := c.config.Values.HomeID(e.Key)
	buf = pack.AppendHome(buf[:0], id, pack.Stamp{Epoch: c.config.Epoch, Ticket: put.Ticket}, e)
	put.Created = c.config.Values.Device.Create(id.Put(key), buf) == nil
	return buf
}
