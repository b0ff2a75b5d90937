// Package catalog is the only writer of what a manifest says: the index, the garbage ledger, the trash and the family.
//
// All maintenance runs inside [Catalog.Do], one piece at a time. So what a piece finds in the index is still so when
// it changes it, and such a change is newer than the index and older than every memtable. A change takes effect for
// readers at once, and becomes durable with the next manifest. Nothing that the durable manifest or a reader needs is
// deleted: it waits in the trash, which every manifest lists, so that a crash leaks nothing.
//
// Unless it says otherwise, a method must be called inside Do.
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
}

// Catalog is what the next manifest will say, beside the current state.
type Catalog struct {
	config Config

	// begun is set once a manifest of this epoch is durable. Nothing else is written before.
	begun                   atomic.Bool
	liveBytes, garbageBytes atomic.Int64
	savedBytes, inlineBytes atomic.Int64
	manifests               atomic.Uint64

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
	// The body of the last manifest that was written, or tried.
	body record.Ref
	// dirty is set if the durable manifest is behind, and holdsObjects if it alone keeps some objects from going.
	dirty, holdsObjects bool
}

// New returns an empty catalog.
func New(config Config) *Catalog {
	return &Catalog{config: config, super: config.Super, coldEnd: config.Origin.First(record.Cold), leftovers: leftovers{commits: config.Start}}
}

// Do runs a piece of maintenance, unless the store is closed. Any goroutine may call it, but not from inside Do.
func (c *Catalog) Do(piece func() error) error {
	return c.DoEvenIfClosed(func() error {
		if c.config.States.Closed() {
			return device.ErrClosed
		}
		return c.config.States.OrClosed(piece())
	})
}

// DoEvenIfClosed is Do for the work of closing.
func (c *Catalog) DoEvenIfClosed(piece func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.publishFigures()
	return piece()
}

// AssertInside panics outside Do, in a build with invariants.
func (c *Catalog) AssertInside() { invariants.AssertHeld(&c.mu, "catalog") }

// Loaded is a manifest, and what was read of its pages.
type Loaded struct {
	Head      manifest.Head
	Manifest  *manifest.Manifest
	Directory index.Directory
	// Ledger becomes the catalog's. It is nil if it was damaged.
	Ledger *ledger.Ledger
}

// Load makes the catalog what a manifest says.
func (c *Catalog) Load(from Loaded) {
	c.AssertInside()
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

// Figures is what the catalog counts. Any goroutine may ask for them; they are as of the last Do.
type Figures struct {
	LiveBytes, GarbageBytes int64
	Totals                  pack.Totals
	// Manifests counts those written.
	Manifests uint64
}

// Figures returns them.
func (c *Catalog) Figures() Figures {
	totals := pack.Totals{Saved: c.savedBytes.Load(), Inline: c.inlineBytes.Load()}
	return Figures{c.liveBytes.Load(), c.garbageBytes.Load(), totals, c.manifests.Load()}
}

func (c *Catalog) publishFigures() {
	if c.ledger != nil {
		c.ledger.AssertSums()
		c.liveBytes.Store(c.ledger.Live() + c.homeBytes)
		c.garbageBytes.Store(c.ledger.Garbage())
		c.savedBytes.Store(c.totals.Saved)
		c.inlineBytes.Store(c.totals.Inline)
	}
}

// Index returns the newest version.
func (c *Catalog) Index() index.Version { return c.config.States.Current().Index }

// Ledger returns the garbage ledger, or nil if there is none.
func (c *Catalog) Ledger() ledger.Reader {
	c.AssertInside()
	if c.ledger == nil {
		return nil
	}
	return c.ledger
}

// HomeBytes returns the length of the entries that the index has at their homes.
func (c *Catalog) HomeBytes() int64 {
	c.AssertInside()
	return c.homeBytes
}

// Totals returns those of the index's values.
func (c *Catalog) Totals() pack.Totals {
	c.AssertInside()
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
	change(&c.family)
	c.dirty = true
}

// Horizon returns the point in each stream up to which the index may refer to this epoch's records.
func (c *Catalog) Horizon() manifest.Horizon {
	c.AssertInside()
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
	c.swept, c.dirty = progress, true
}

// FinishSweep notes that nothing is left of what crashed epochs wrote past their ends.
func (c *Catalog) FinishSweep() {
	c.config.States.Publish(func(s *readstate.State) { s.Ends = nil })
	c.SetSwept(manifest.SweepProgress{})
}

// FinishBackup makes a store that a backup has filled an ordinary one, durably.
func (c *Catalog) FinishBackup() error {
	c.partial = false
	return c.WriteManifest()
}
