// Package parttest joins the parts of a store on a device in memory, for the tests of those parts.
//
// A rig has no API, no gate, no lease and no goroutine: a test calls each step itself.
package parttest

import (
	"log/slog"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/flush"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// The sizes of every rig.
const (
	PackSize    = 512
	Memtable    = 16 << 10
	ReplicaHold = time.Minute
	maxRecord   = 2048
)

// Options is what a rig is made with. The zero value is a new, unshared store.
type Options struct {
	// Drive is nil for a new one.
	Drive  *simkv.Device
	Name   string
	Shared bool
	// CollectRate paces the collector.
	CollectRate float64
}

// Rig is the parts of one store. Its methods fail the test on an error.
type Rig struct {
	Options
	T     *testing.T
	Clock *testclock.Clock
	// Tight is what the parts are told of the device.
	Tight bool
	// Gate stands in for admission.
	Gate Gate
	// CatchUp and Skipped are the callbacks of those names. The first starts as a flush.
	CatchUp func() error
	Skipped func(steps int)

	Super     manifest.Super
	Origin    record.Origin
	Manifests *manifest.Writer
	Sizes     *sizing.Current
	States    *readstate.States
	Objects   *record.Objects
	Index     index.Index
	Values    *values.Source
	Queries   *query.Engine
	Catalog   *catalog.Catalog
	Family    *shared.Family
	Replayer  *recovery.Replayer

	// Load makes these.
	Commits   *commit.Committer
	Flusher   *flush.Flusher
	WriteBack *homes.WriteBack
	Collector *gc.Collector
}

// Gate gives every commit one answer, and counts them.
type Gate struct {
	Err             error
	Admitted, Ended int
}

// Admit implements commit.Gate.
func (g *Gate) Admit(admission.Request) error {
	if g.Err == nil {
		g.Admitted++
	}
	return g.Err
}

// Done implements commit.Gate.
func (g *Gate) Done() { g.Ended++ }

// ReclaimFor implements commit.Gate. It finds no room.
func (g *Gate) ReclaimFor(_ admission.Request, full error) error { return full }

// Start returns a rig that is loaded, and whose epoch has begun.
func Start(t *testing.T, opts Options) *Rig {
	t.Helper()
	r := Join(t, opts)
	r.Load()
	r.Inside(r.Catalog.BeginEpoch)
	return r
}

// Join returns a rig with the parts that every store has, and nothing loaded. It makes the store if there is none.
func Join(t *testing.T, opts Options) *Rig {
	t.Helper()
	r := &Rig{Options: opts, T: t, Clock: testclock.At(time.Unix(1e9, 0)), Skipped: func(int) {}}
	r.CatchUp = func() error { return r.Catalog.Do(r.flushImmutable) }
	var err error
	if r.Drive == nil {
		limits := device.Limits{OptimalValue: PackSize, MaxValue: maxRecord}
		r.Drive, err = simkv.NewMemory(simkv.Config{Volatile: true, Limits: &limits})
		r.Must(err)
	}
	store, layout := manifest.StoreNumber(r.Name), pack.Layout{PackSize: PackSize, Span: maxRecord - pack.HeaderSize}
	r.Must(manifest.CreateSuper(r.Drive, store, manifest.Super{Name: r.Name, Shared: r.Shared, Seed: 1, Layout: layout}))
	r.Super, err = manifest.LoadSuper(r.Drive, store)
	r.Must(err)
	head, err := manifest.Find(r.Drive, store)
	r.Must(err)
	r.Origin, r.Manifests = record.Origin{Store: store, Epoch: head.LastEpoch + 1}, manifest.NewWriter(r.Drive, head, r.Shared)
	r.joinReading()
	return r
}

func (r *Rig) joinReading() {
	store, logger := r.Origin.Store, slog.New(slog.DiscardHandler)
	r.Sizes, r.States = sizing.New(Memtable, r.Shared), readstate.New(r.Origin)
	r.Sizes.Fit(0)
	r.Objects = record.NewObjects(r.Drive, r.Super.Layout.Span, r.Origin.First(record.Object))
	r.Index = lsm.New(lsm.Config{
		Objects: r.Objects, CacheSize: 1 << 20, Sizes: func() *index.Sizes { return &r.Sizes.Load().Index },
		LoadParallelism: 1, Weigh: values.Weigh, Wake: func() {},
	})
	r.Values = &values.Source{Device: r.Drive, Layout: r.Super.Layout, Store: store, Seed: r.Super.Seed, States: r.States}
	r.Values.Compressor = compress.New(compress.Config{Device: r.Drive, Level: compress.Off})
	r.Queries = query.New(query.Config{States: r.States, Values: r.Values, Prefetch: true, Skipped: func(n int) { r.Skipped(n) }})
	r.Replayer = &recovery.Replayer{Values: r.Values, Objects: r.Objects, Sizes: r.Sizes, Logger: logger}
	r.Family = shared.NewFamily(shared.FamilyConfig{
		Device: r.Drive, Store: store, Objects: r.Objects, Index: r.Index, Clock: r.Clock, ReplicaHold: ReplicaHold,
	})
	config := catalog.Config{
		Device: r.Drive, Origin: r.Origin, Super: r.Super, Objects: r.Objects, Manifests: r.Manifests, States: r.States,
		Sizes: r.Sizes, Clock: r.Clock, Logger: logger, Tight: r.isTight, Dictionary: r.Values.Compressor.Dictionary,
	}
	if r.Shared {
		config.Sharing = r.Family
	}
	r.Catalog = catalog.New(config)
}

func (r *Rig) isTight() bool { return r.Tight }

// Load reads the newest manifest, replays the log, and makes the parts that write.
func (r *Rig) Load() {
	r.T.Helper()
	head, m := r.Newest()
	version, directory, err := r.Index.Load(m.Directory, index.LoadOptions{})
	r.Must(err)
	stretches, err := ledger.Load(r.Objects, m.Ledger)
	r.Must(err)
	replayed, err := r.Replayer.Replay(head, m, r.Origin.Epoch)
	r.Must(err)
	r.States.Publish(func(s *readstate.State) {
		s.Tables = append([]*logtable.Table{logtable.Empty()}, replayed.Tables...)
		s.Index, s.Ends, s.Bounds = version, replayed.Ends, m.Keys()
	})
	r.Inside(func() error {
		r.Catalog.Load(catalog.Loaded{Head: head, Manifest: m, Directory: directory, Ledger: stretches})
		return nil
	})
	r.joinWriting()
}

func (r *Rig) joinWriting() {
	creator := homes.NewCreator(homes.CreatorConfig{Values: r.Values, States: r.States, Epoch: r.Origin.Epoch, Disabled: r.Shared})
	r.Commits = commit.New(commit.Config{
		Device: r.Drive, Layout: r.Super.Layout, Origin: r.Origin, Shared: r.Shared, States: r.States, Sizes: r.Sizes,
		Clock: r.Clock, Homes: creator, Gate: &r.Gate, CatchUp: func() error { return r.CatchUp() }, Rotated: func() {},
		Compressor: r.Values.Compressor,
	})
	r.Values.Log = r.Commits.Log()
	r.Flusher = flush.New(flush.Config{
		Catalog: r.Catalog, States: r.States, Log: r.Commits.Log(), Tight: r.isTight, Flushed: r.Commits.OfferSpare,
	})
	r.WriteBack = homes.NewWriteBack(homes.WriteBackConfig{
		Catalog: r.Catalog, Values: r.Values, States: r.States, Sizes: r.Sizes, Epoch: r.Origin.Epoch,
		Tight: r.isTight,
	})
	r.Collector = gc.New(gc.Config{
		Catalog: r.Catalog, Values: r.Values, States: r.States, Sizes: r.Sizes, Clock: r.Clock, Rate: r.CollectRate,
		NoTrims: r.Shared, Tight: r.isTight, Pressed: func() bool { return r.Commits.Debt() > 0 }, LookedUp: r.Queries.AddTally,
	})
}
