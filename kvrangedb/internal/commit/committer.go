// Package commit puts batches into the log and the active memtable.
//
// A commit goes through three steps. It gets room, on the device and in the active table. It writes the homes of its
// new direct keys, with no lock held. Then, under the commit lock, it is appended to the log and to the table, and
// shown to readers. That last step cannot fail, so a commit is whole or absent, and the order
// of the log is the order of commits.
package commit

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// Config is what a committer is made with.
type Config struct {
	Device device.Device
	// Journal and Buffer are the device's, or nil.
	Journal device.Journal
	Buffer  device.Buffer
	Layout  pack.Layout
	Origin  record.Origin
	// Shared makes the log one that a fence can stop.
	Shared bool
	// SyncWrites makes every commit durable before it returns.
	SyncWrites bool
	// States has a placeholder for its active table, which New replaces.
	States     *readstate.States
	Sizes      *sizing.Current
	Clock      clock.Clock
	Homes      *homes.Creator
	Gate       Gate
	Compressor *compress.Compressor
	// Memory is charged for the tables. It may be nil.
	Memory *memory.Account
	// InlineBelow is the length from which homes.Auto keeps a value out of the index. It is pack.InlineBelow at most.
	InlineBelow int
	// CatchUp has a table flushed, for a writer that finds them all full. Rotated hears that there is one more to flush,
	// and must not block.
	CatchUp func() error
	Rotated func()
	// Committed, if set, hears of each batch under the commit lock, and so in the order of the log.
	Committed func(*Batch)
}

// Gate is what [admission.Gate] does for a committer.
type Gate interface {
	Admit(admission.Request) error
	Done()
	ReclaimFor(r admission.Request, full error) error
}

// Committer is safe for many goroutines. Its lock comes after the gate's and the catalog's.
type Committer struct {
	config Config
	limits device.Limits
	log    *commitlog.Log
	tables *memory.Holding
	// recoveryUnflushed is set while what was recovered may be in the device's cache alone.
	recoveryUnflushed atomic.Bool
	// garbageDebt is the bits of a float64.
	garbageDebt atomic.Uint64

	_ [64]byte // what follows changes with every commit

	mu cpu.Mutex
	// holdersLeft is signalled when the active table loses its last holder, or is replaced.
	holdersLeft sync.Cond
	waiters     int
	// streaming is set while a large commit is being appended.
	streaming bool
	active    *activeTable
	// spare is the table that was flushed last, whose memory the next one may take.
	spare      *logtable.Table
	lastTicket uint64
	// budget is how many bytes may be committed before the gate is asked again.
	budget  int64
	counts  Counts
	history history
	// sinceLimit is the bytes committed since readers were last given a limit.
	sinceLimit int64
	pacer      pacer
}

// Counts is what a committer has done.
type Counts struct {
	Commits, Writes, PutBytes uint64
	// Stalls counts the pauses that writers made for maintenance to catch up, and StallTime adds them up.
	Stalls    uint64
	StallTime time.Duration
}

// New starts the epoch's log, and its first table. It writes nothing.
func New(config Config) *Committer {
	c := &Committer{config: config, limits: config.Device.Limits(), tables: config.Memory.NewHolding(memory.Memtables)}
	c.holdersLeft.L = &c.mu
	c.log = commitlog.New(commitlog.Config{
		Device: config.Device, Buffer: config.Buffer, Clock: config.Clock, Layout: config.Layout, First: config.Origin.First(record.Log),
		Cutter: config.Sizes.Cutter(config.Layout, c.limits), CommitLock: &c.mu, OnlyIfAbsent: config.Shared,
		BacklogLimit: int(min(commitlog.MaxBacklog, config.Memory.Limit()/backlogShare)),
	})
	c.active = &activeTable{Table: c.smallTable()}
	config.States.Publish(func(s *readstate.State) { s.Tables = append([]*logtable.Table{c.active.Table}, s.Immutable()...) })
	return c
}

// Log returns the epoch's log. Only the committer appends to it.
func (c *Committer) Log() *commitlog.Log { return c.log }

// Counts returns them.
func (c *Committer) Counts() Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts
}

// SetBudget sets how many bytes may be committed before the gate is asked again.
func (c *Committer) SetBudget(budget int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.budget = budget
}

// Sync returns once every commit before the call is durable.
func (c *Committer) Sync() error {
	if c.recoveryUnflushed.Load() {
		if err := c.config.Device.Flush(); err != nil {
			return fmt.Errorf("flush what was recovered: %w", err)
		}
		c.recoveryUnflushed.Store(false)
	}
	return c.log.Sync(c.LogEnd())
}

// LogEnd returns the number of the first log record that holds no commit.
func (c *Committer) LogEnd() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.log.End()
}

// SyncRecovered is Sync for an epoch that could not write its first manifest, which would have flushed what a killed
// process left. If it fails, later calls of Sync owe that flush.
func (c *Committer) SyncRecovered() error {
	c.recoveryUnflushed.Store(true)
	return c.Sync()
}
