// Package catalog is the only writer of what a manifest says: the index, the garbage ledger, the trash and the family.
//
// Maintenance runs in two lanes, side by side. One flushes, inside [Catalog.Flushing]. The other runs the jobs, which
// are all the rest, one at a time inside [Catalog.Job]. [Catalog.Do] takes both lanes, for what needs the store to stand
// still. A job that changes the index starts from a [Pick], which says why it need not mind the flushes.
//
// A change takes effect for readers at once, and becomes durable with the next manifest. Nothing that the durable
// manifest or a reader needs is deleted: it waits in the trash, which every manifest lists, so that a crash leaks nothing.
// Only jobs empty the trash, so a job needs no pin.
//
// Unless it says otherwise, a method must be called inside Job or Do.
package catalog

import (
	"log/slog"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/cpu"
	"github.com/kvrangedb/kvr/internal/base/invariants"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
)

// Config is what a catalog is made with.
type Config struct {
	Device    device.Device
	Origin    record.Origin
	Super     manifest.Super
	Objects   *record.Objects
	Repairs   *record.Repairs
	Manifests *manifest.Writer
	States    *readstate.States
	Sizes     *sizing.Current
	Clock     clock.Clock
	Logger    *slog.Logger
	// Start is the position in the device's journal, if it has one, before the epoch has written anything.
	Start device.Position
	// Tight reports whether the device is so full that room should be freed as soon as it can be.
	Tight func() bool
	// Dictionary returns the one that new values are compressed with.
	Dictionary func() codec.ID
	// Sharing is nil unless the store is shared.
	Sharing Sharing
	// Interlude, if set, runs in the lane for flushes after each pick and before each install, unless that lane is taken.
	// It lets a test with one goroutine flush in the middle of a job.
	Interlude func()
}

// Catalog is what the next manifest will say, beside the current state.
type Catalog struct {
	config Config

	// begun is set once a manifest of this epoch is durable. Nothing else is written before.
	begun                             atomic.Bool
	packedBytes, directBytes, garbage atomic.Int64
	heldBytes                         atomic.Int64
	manifests                         atomic.Uint64
	savedBytes, inlineBytes           atomic.Int64

	// The locks, in the order in which they are taken. The first two are the lanes.
	jobs, flushes cpu.LongMutex
	// editing is held for the whole of a flush's edit, and for a moment at each end of a job's.
	editing cpu.LongMutex
	// persisting is held for the whole of a manifest, and guards the writer of manifests.
	persisting cpu.LongMutex
	// mu guards what follows. It is held while a manifest's pages are stored, but never while the device is flushed.
	// Only jobs change the family, so they may read it without.
	mu        cpu.LongMutex
	super     manifest.Super
	ledger    *ledger.Ledger // nil if it is damaged, and the store is being salvaged
	directory index.Directory
	logStart  uint64
	coldEnd   record.ID
	homeBytes int64
	totals    pack.Totals
	// The changes that have removed entries without counting them, and that no recount has made up for.
	uncounted int
	trash     []trash
	partial   bool
	family    manifest.Family
	swept     manifest.SweepProgress
	leftovers leftovers
	// pick is that of the job which is at work, if it has one, and drafts what the changes in the making write through.
	pick   *Pick
	drafts []*record.Objects
	// The tables that were flushed, and those of them that the durable manifest has.
	flushed, flushedDurably int
	// The body of the last manifest that was written, or tried.
	body record.Ref
	// dirty is set if the durable manifest is behind, and holdsObjects if it alone keeps some objects from going.
	dirty, holdsObjects bool
}

// New returns an empty catalog.
func New(config Config) *Catalog {
	return &Catalog{config: config, super: config.Super, coldEnd: config.Origin.First(record.Cold), leftovers: leftovers{commits: config.Start}}
}

// Job runs a piece of maintenance beside the flushes, unless the store is closed. Any goroutine may call it, from
// outside both lanes.
func (c *Catalog) Job(piece func() error) error {
	c.jobs.Lock()
	defer c.jobs.Unlock()
	return c.unlessClosed(piece)
}

// Flushing is Job for the other lane.
func (c *Catalog) Flushing(piece func() error) error {
	c.flushes.Lock()
	defer c.flushes.Unlock()
	return c.unlessClosed(piece)
}

// Do is Job with nothing beside it. The piece may do what either lane does.
func (c *Catalog) Do(piece func() error) error {
	return c.DoEvenIfClosed(func() error { return c.unlessClosed(piece) })
}

// DoEvenIfClosed is Do for the work of closing.
func (c *Catalog) DoEvenIfClosed(piece func() error) error {
	c.jobs.Lock()
	defer c.jobs.Unlock()
	c.flushes.Lock()
	defer c.flushes.Unlock()
	return piece()
}

func (c *Catalog) unlessClosed(piece func() error) error {
	if c.config.States.Closed() {
		return device.ErrClosed
	}
	return c.config.States.OrClosed(piece())
}

// AssertInside panics outside Job and Do, in a build with invariants.
func (c *Catalog) AssertInside() { invariants.AssertHeld(&c.jobs, "jobs") }

// AssertFlushing panics outside Flushing and Do, in a build with invariants.
func (c *Catalog) AssertFlushing() { invariants.AssertHeld(&c.flushes, "flushes") }

func (c *Catalog) assertAlone() {
	c.AssertInside()
	c.AssertFlushing()
}

// unlock releases mu, after a change that may show in the figures.
func (c *Catalog) unlock() {
	defer c.mu.Unlock()
	if c.ledger != nil {
		c.ledger.AssertSums()
		c.packedBytes.Store(c.ledger.Live())
		c.directBytes.Store(c.homeBytes)
		c.garbage.Store(c.ledger.Garbage())
		c.savedBytes.Store(c.totals.Saved)
		c.inlineBytes.Store(c.totals.Inline)
	}
}

// Loaded is a manifest, and what was read of its pages.
type Loaded struct {
	Head      manifest.Head
	Manifest  *manifest.Manifest
	Directory index.Directory
	// Ledger becomes the catalog's. It is nil if it was damaged.
	Ledger *ledger.Ledger
}

// Load makes the catalog what a manifest says. It is called inside Do.
func (c *Catalog) Load(from Loaded) {
	c.assertAlone()
	c.mu.Lock()
	defer c.unlock()
	m := from.Manifest
	c.ledger, c.directory, c.body = from.Ledger, from.Directory, from.Head.Body
	c.homeBytes, c.partial, c.family, c.swept = m.HomeBytes, m.Partial, m.Family, m.Swept
	c.totals, c.leftovers.inherited = m.Totals, m.LeftoversFrom
	c.uncounted = 0
	if m.Overcounts {
		c.uncounted = 1
	}
	c.loadTrash(from.Head.ID, m)
}

// Figures is what the catalog counts. Any goroutine may ask for them.
type Figures struct {
	// LiveBytes is the values that the index points at, of which PackedBytes are in packs.
	LiveBytes, PackedBytes, GarbageBytes int64
	// HeldBytes is the trash that only readers kept from going, when it was last emptied.
	HeldBytes int64
	Totals    pack.Totals
	// Manifests counts those written.
	Manifests uint64
}

// Figures returns them.
func (c *Catalog) Figures() Figures {
	packed := c.packedBytes.Load()
	return Figures{
		LiveBytes: packed + c.directBytes.Load(), PackedBytes: packed, GarbageBytes: c.garbage.Load(),
		HeldBytes: c.heldBytes.Load(), Manifests: c.manifests.Load(),
		Totals: pack.Totals{Saved: c.savedBytes.Load(), Inline: c.inlineBytes.Load()},
	}
}

// Index returns the newest version. Any goroutine may ask.
func (c *Catalog) Index() index.Version { return c.config.States.Current().Index }

// Ledger returns the garbage ledger, or nil if there is none. It is called inside Do.
func (c *Catalog) Ledger() ledger.Reader {
	c.assertAlone()
	if c.ledger == nil {
		return nil
	}
	return c.ledger
}

// HomeBytes returns the length of the entries that the index has at their homes. It is called inside Do.
func (c *Catalog) HomeBytes() int64 {
	c.assertAlone()
	return c.homeBytes
}

// Totals returns those of the index's values. It is called inside Do.
func (c *Catalog) Totals() pack.Totals {
	c.assertAlone()
	return c.totals
}

// Family returns the store's place among its relatives. Its slices are read-only.
func (c *Catalog) Family() manifest.Family {
	c.AssertInside()
	return c.family
}

// ChangeFamily edits that place.
func (c *Catalog) ChangeFamily(change func(*manifest.Family)) {
	c.AssertInside()
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.family)
	c.dirty = true
}

// Horizon returns the point in each stream up to which the index may refer to this epoch's records.
func (c *Catalog) Horizon() manifest.Horizon {
	c.AssertInside()
	c.mu.Lock()
	defer c.mu.Unlock()
	return manifest.Horizon{
		Epoch: c.config.Origin.Epoch, Log: c.logStart, Cold: c.coldEnd.Number, Object: c.config.Objects.Next().Number,
	}
}

// MayShare reports whether a relative may refer to a record of this store's.
func (c *Catalog) MayShare(id record.ID) bool {
	c.AssertInside()
	if len(c.family.Relatives) == 0 {
		return false
	}
	return id.Store != c.config.Origin.Store || !c.family.Private.Precedes(id)
}

// Swept returns how far the sweep has got.
func (c *Catalog) Swept() manifest.SweepProgress {
	c.AssertInside()
	return c.swept
}

// SetSwept notes how far the sweep has got.
func (c *Catalog) SetSwept(progress manifest.SweepProgress) {
	c.AssertInside()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.swept, c.dirty = progress, true
}

// FinishSweep notes that nothing is left of what crashed epochs wrote past their ends.
func (c *Catalog) FinishSweep() {
	c.config.States.Publish(func(s *readstate.State) { s.Ends = nil })
	c.SetSwept(manifest.SweepProgress{})
}

// FinishBackup makes a store that a backup has filled an ordinary one, durably.
func (c *Catalog) FinishBackup() error {
	c.assertAlone()
	c.partial = false
	return c.WriteManifest()
}
