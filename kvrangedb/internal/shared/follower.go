package shared

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/lease"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/memtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
)

// A replica is a shared store opened read-only. It follows the manifests and the log, whose records never change,
// so whatever it reads is right or missing. A pin asks the writer to keep what the replica's readers still see.

// FollowInterval is how often a replica should refresh.
const FollowInterval = 100 * time.Millisecond

// FollowerConfig is what a follower is made with.
type FollowerConfig struct {
	Device   device.Device
	Layout   pack.Layout
	Store    uint32
	Name     string
	Objects  *record.Objects
	Index    index.Index
	Catalog  *catalog.Catalog
	States   *readstate.States
	Replayer *recovery.Replayer
	Clock    clock.Clock
	// PinOwner is a random number, which tells its pin from those of other replicas.
	PinOwner uint64
	// Term is how long the pin lasts after each renewal.
	Term time.Duration
	// Report hears of failures that do not stop a refresh.
	Report func(what string, err error)
}

// Follower keeps a replica up with its writer. It is safe for many goroutines, and is called outside the catalog.
type Follower struct {
	config FollowerConfig
	// When the last refresh that succeeded began.
	caughtUp atomic.Pointer[time.Time]

	// What follows is used inside the catalog.

	// The log after the current state's manifest, and how much of it the state's first table has.
	tail    *commitlog.Tail
	applied int

	pin      *lease.Pin
	pinned   record.ID
	pinnedAt time.Time
}

// NewFollower returns a follower that shows an empty store until its first Refresh.
func NewFollower(config FollowerConfig) *Follower {
	config.States.Publish(func(s *readstate.State) {
		s.Index, s.Tables = config.Index.Empty(), []*logtable.Table{logtable.Empty()}
	})
	return &Follower{config: config, pin: lease.NewPin(config.Device, config.Store, config.PinOwner)}
}

// A log that is being written can look damaged for a moment: a record is read as absent, and then a later one that
// says it was durable. So a refresh is tried this often.
const refreshTries = 5

// Refresh shows all that the writer has put on the device.
func (f *Follower) Refresh() (err error) {
	for range refreshTries {
		err = f.refresh()
		if !storeerr.IsDamage(err) {
			break
		}
	}
	return err
}

func (f *Follower) refresh() error {
	return f.config.Catalog.Do(func() error {
		start := f.config.Clock.Now()
		// What is dropped after the pin is in place is kept, so the pin comes before the manifest is looked for.
		f.renewPin(start)
		if err := f.catchUp(); err != nil {
			f.tail = nil
			return err
		}
		f.caughtUp.Store(&start)
		return nil
	})
}

// Lag returns the time since the replica last had all that was on the device.
func (f *Follower) Lag() time.Duration { return f.config.Clock.Now().Sub(*f.caughtUp.Load()) }

// End gives the pin up.
func (f *Follower) End() error { return f.config.Catalog.DoEvenIfClosed(f.pin.Release) }

func (f *Follower) renewPin(now time.Time) {
	oldest := f.config.States.Current().Manifest
	for _, s := range f.config.States.OldReaders() {
		if s.Manifest.Compare(oldest) < 0 {
			oldest = s.Manifest
		}
	}
	if oldest == f.pinned && now.Sub(f.pinnedAt) < f.config.Term/RenewalsPerTerm {
		return
	}
	// Without a pin, as on a device that it may not write, a replica works all the same, with less time to read.
	if err := f.pin.Hold(oldest, now, f.config.Term); !errors.Is(err, device.ErrReadOnly) {
		f.config.Report("pinning what the replica reads", err)
	}
	f.pinned, f.pinnedAt = oldest, now
}

func (f *Follower) catchUp() error {
	state := f.config.States.Current()
	head, err := manifest.Find(f.config.Device, f.config.Store)
	if err != nil {
		return err
	}
	if f.tail == nil || head.ID != state.Manifest {
		return f.followManifest(state)
	}
	if err := f.tail.Extend(f.config.Device); err != nil {
		return err
	}
	ops := f.tail.Ops[f.applied:]
	if t := state.Tables[0]; t.Fits(logtable.RoomForAll(ops), len(ops)) {
		t.Replay(ops)
		f.applied += len(ops)
		return nil
	}
	tables := f.withTail(state.Immutable())
	f.config.States.Publish(func(s *readstate.State) { s.Tables = tables })
	return nil
}

func (f *Follower) followManifest(old *readstate.State) error {
	c := &f.config
	head, m, err := manifest.Newest(c.Device, c.Objects, c.Store)
	if err != nil {
		return err
	}
	if !m.Exists() {
		return NoSuchName(c.Name)
	}
	version, directory, err := c.Index.Load(m.Directory, index.LoadOptions{Previous: old.Index})
	if err != nil {
		return err
	}
	stretches, err := ledger.Load(c.Objects, m.Ledger)
	if err != nil {
		return err
	}
	closed, err := c.Replayer.ReplayClosed(m)
	if err != nil {
		return err
	}
	first := record.ID{Kind: record.Log, Store: c.Store, Epoch: head.ID.Epoch, Number: m.LogStart}
	if err := f.readTail(first); err != nil {
		return err
	}
	order := head.ID.Compare(old.Manifest)
	if order < 0 || order == 0 && len(f.tail.Ops) < f.applied {
		return fmt.Errorf("%w: the device now shows less than it did", storeerr.ErrStale)
	}
	c.Catalog.Load(catalog.Loaded{Head: head, Manifest: m, Directory: directory, Ledger: stretches})
	tables := f.withTail(closed)
	c.States.Publish(func(s *readstate.State) {
		s.Tables, s.Index, s.Bounds, s.Manifest, s.Tail = tables, version, m.Keys(), head.ID, first
	})
	return nil
}

func (f *Follower) readTail(first record.ID) (err error) {
	if f.tail != nil && f.tail.Advance(first) {
		return f.tail.Extend(f.config.Device)
	}
	f.tail, err = commitlog.Read(f.config.Device, f.config.Layout, first, commitlog.ToEnd)
	return err
}

// The table for the tail has room for as much again, and this much more.
const spareRoom, spareEntries = 4 << 10, 64

// withTail returns a new table that has the tail, followed by older tables.
func (f *Follower) withTail(older []*logtable.Table) []*logtable.Table {
	ops := f.tail.Ops
	t := logtable.New(memtable.New(2*logtable.RoomForAll(ops)+spareRoom, 2*len(ops)+spareEntries))
	t.Replay(ops)
	f.applied = len(ops)
	return append([]*logtable.Table{t}, older...)
}

// ExplainStale returns ErrStale if the record that a read-only store's reader missed may be one that a writer has
// collected since, and else err.
func ExplainStale(dev device.Device, store uint32, state *readstate.State, err error) error {
	missing, _ := errors.AsType[record.Missing](err)
	// A failover can take back a log record that was never acknowledged, until its writer stores it again.
	if missing.ID.SameStream(state.Tail) && missing.ID.Number >= state.Tail.Number {
		return storeerr.ErrStale
	}
	if head, findErr := manifest.Find(dev, store); findErr == nil && head.ID != state.Manifest {
		return storeerr.ErrStale
	}
	return err
}
