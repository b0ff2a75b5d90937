// Package footprint charges a store's budget for the memory that no part charges as it goes: the device's, the
// log's, what maintenance works in, and the tables of a store that takes no commits.
package footprint

import (
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

const (
	// The device's buffers may take one part in this many of the budget.
	deviceShare = 16
	// Flushes and compactions work in about this many times the size of a memtable, or of all that was put if that is
	// less. They allocate in too many places to be counted.
	workingMemtables = 3
)

// Config is what a meter is made with.
type Config struct {
	Memory *memory.Account
	// Device is nil if it keeps no memory, or another store counts that.
	Device device.MemoryUser
	States *readstate.States
	Sizes  *sizing.Current
	// Commits is nil if the store is read-only.
	Commits *commit.Committer
}

// Meter is safe for many goroutines.
type Meter struct {
	config                  Config
	device, working, tables *memory.Holding

	mu sync.Mutex
	// What the committer had done at the last Tick, and when the store was last idle.
	atTick, atIdle commit.Counts
}

// New limits the device's buffers, and takes the first measure.
func New(config Config) *Meter {
	account := config.Memory
	m := &Meter{
		config: config,
		device: account.NewHolding(memory.Device), working: account.NewHolding(memory.Buffers), tables: account.NewHolding(memory.Memtables),
	}
	if config.Device != nil && account.Limit() != memory.Unlimited {
		config.Device.LimitBuffers(account.Limit() / deviceShare)
	}
	m.Measure()
	return m
}

// Measure brings the charges up to date. It sends the device nothing.
func (m *Meter) Measure() {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := &m.config
	if c.Device != nil {
		m.device.Set(c.Device.Memory())
	}
	if c.Commits == nil {
		m.tables.Set(c.States.TableFootprint())
		return
	}
	c.Commits.ChargeTables()
	put := int64(c.Commits.Counts().PutBytes - m.atIdle.PutBytes)
	m.working.Set(c.Commits.Log().Memory() + workingMemtables*min(put, int64(c.Sizes.Load().Memtable)))
}

// Tick is Measure for a timer. A store that has made no commit since the last tick gives way to those that share its budget.
func (m *Meter) Tick() {
	if m.config.Commits != nil && m.noteActivity() {
		m.config.Commits.Log().DropSpares()
		m.config.Commits.YieldTables()
	}
	m.Measure()
}

func (m *Meter) noteActivity() (idle bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.config.Commits.Counts()
	idle, m.atTick = now.Commits == m.atTick.Commits, now
	if idle {
		m.atIdle = now
	}
	return idle
}
