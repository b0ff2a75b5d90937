package kvrangedb

import (
	"runtime"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/admission"
	"github.com/kvrangedb/kvr/kvrangedb/internal/background"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/flush"
	"github.com/kvrangedb/kvr/kvrangedb/internal/footprint"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/query"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scatter"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// This file joins the parts of a store. Each is given what it needs and no more. Where two need each other, the one
// that is made first gets a function that finds the other when it is called.

// measureDevice makes the parts that come before anything is written.
func (o *opening) measureDevice() (err error) {
	db := o.db
	db.sizes = sizing.New(o.opts.MemtableSize, o.super.Shared)
	db.gauge, err = admission.NewGauge(admission.GaugeConfig{
		Device: o.dev, Store: o.store, Sizes: db.sizes, MayUseBallast: o.by == nil && !o.opts.ReadOnly,
		Owed:       func() int64 { return db.commits.Owed() },
		Partitions: func() int { return db.catalog.Index().Stats().Partitions },
		BallastDropped: func() {
			if db.commits != nil { // a fence is written before there is a committer
				db.commits.SetBudget(0)
			}
		},
	})
	if err != nil {
		return err
	}
	db.dev = db.gauge.Device()
	db.repairs = record.NewRepairs(db.dev, o.opts.ReadOnly, o.opts.Logger)
	return nil
}

// joinReading makes the parts that every store has.
func (o *opening) joinReading(origin record.Origin, manifests *manifest.Writer) {
	db := o.db
	db.origin, db.states, db.bell = origin, readstate.New(origin), scheduler.NewBell(db.sizes)
	db.objects = record.NewObjects(db.dev, o.super.Layout.Span, origin.First(record.Object))
	db.objects.Heal(db.repairs)
	db.index = o.newIndex()
	db.values = &values.Source{Device: db.dev, Layout: o.super.Layout, Store: o.store, Seed: o.super.Seed, States: db.states}
	db.values.Compressor = compress.New(compress.Config{
		Device: db.dev, Repairs: db.repairs, Level: compress.Level(o.opts.Compression), Tight: db.gauge.Tight, Wake: db.bell.Ring,
		SampleSize: func() int { return db.sizes.Load().Sample },
	})
	db.family = shared.NewFamily(shared.FamilyConfig{
		Device: db.dev, Store: o.store, Objects: db.objects, Index: db.index, Clock: o.env.clock, ReplicaHold: o.opts.ReplicaHold,
	})
	queries := query.Config{
		States: db.states, Values: db.values, Prefetch: !o.opts.DisablePrefetch, Memory: db.memory, Skipped: db.bell.Skipped,
	}
	if !o.opts.ReadOnly && !o.opts.DisableReordering {
		logEnd := func() uint64 { return db.commits.Log().Stored() }
		db.scattered = scatter.NewInbox(o.super.Layout.PackSize, sizing.ScatterMemory(o.opts.MemtableSize), logEnd)
		queries.Scattered = db.scattered
	}
	cat := catalog.Config{
		Device: db.dev, Origin: origin, Super: o.super, Objects: db.objects, Repairs: db.repairs, Manifests: manifests,
		States: db.states, Sizes: db.sizes, Clock: o.env.clock, Logger: o.opts.Logger, Tight: db.gauge.Tight,
		Dictionary: db.values.Compressor.Dictionary,
	}
	if journal := o.journal(); journal != nil {
		cat.Start = journal.Position()
	}
	if o.env.interlude != nil {
		cat.Interlude = func() { o.env.interlude(db) }
	}
	onFailure := func(error) {}
	switch {
	case o.super.Shared && o.opts.ReadOnly:
		queries.ExplainMissing = func(s *readstate.State, err error) error { return shared.ExplainStale(db.dev, o.store, s, err) }
	case o.super.Shared:
		db.tenure = shared.NewTenure(shared.TenureConfig{
			Device: db.dev, Origin: origin, Clock: o.env.clock, Term: o.opts.Lease, Claimed: o.claimed,
		})
		queries.ExplainMissing, cat.Sharing, onFailure = db.tenure.ExplainMissing, db.family, db.tenure.NoteFailure
	}
	db.queries, db.catalog, db.background = query.New(queries), catalog.New(cat), background.New(o.opts.Logger, onFailure)
}

func (o *opening) journal() device.Journal {
	journal, _ := o.dev.(device.Journal)
	return journal
}

// newIndex is the one place that knows which kind of index a store has.
func (o *opening) newIndex() index.Index {
	db := o.db
	config := lsm.Config{
		Objects:         db.objects,
		Memory:          db.memory,
		CacheSize:       o.opts.IndexCacheSize,
		Sizes:           func() *index.Sizes { return &db.sizes.Load().Index },
		LoadParallelism: 1,
		Weigh:           values.Weigh,
		Wake:            db.bell.Ring,
	}
	if o.env.background {
		config.LoadParallelism = max(db.dev.Limits().QueueDepth, runtime.GOMAXPROCS(0))
	}
	if !o.opts.DisableRangeFilter {
		config.Filter = &o.opts.RangeFilter
	}
	return lsm.New(config)
}

// joinFollowing makes the part that only a replica has.
func (o *opening) joinFollowing() {
	db := o.db
	db.follower = shared.NewFollower(shared.FollowerConfig{
		Device: db.dev, Layout: o.super.Layout, Store: o.store, Name: o.opts.Name, Objects: db.objects, Index: db.index,
		Catalog: db.catalog, States: db.states, Replayer: o.newReplayer(), Clock: o.env.clock, Term: o.opts.Lease,
		PinOwner: o.env.pinOwner(), Report: db.background.Report,
	})
}

// joinWriting makes the parts that only a writer has.
func (o *opening) joinWriting() {
	db := o.db
	db.commits = o.newCommitter()
	db.values.Log = db.commits.Log()
	db.flusher = flush.New(flush.Config{
		Catalog: db.catalog, States: db.states, Log: db.commits.Log(), Tight: db.gauge.Tight, Flushed: db.commits.OfferSpare,
	})
	db.writeBack = homes.NewWriteBack(homes.WriteBackConfig{
		Catalog: db.catalog, Values: db.values, States: db.states, Sizes: db.sizes, Epoch: db.origin.Epoch,
		Tight: db.gauge.Tight,
	})
	collection := gc.Config{
		Catalog: db.catalog, Values: db.values, States: db.states, Sizes: db.sizes, Clock: o.env.clock,
		NoTrims: o.super.Shared || db.dev.Limits().AppendOnly, Tight: db.gauge.Tight, LookedUp: db.queries.AddTally,
		Pressed: func() bool { return db.scheduler.Pressed() },
	}
	if o.env.background {
		collection.Rate = gc.DefaultRate // only a worker comes back for what was put off
	}
	db.collector = gc.New(collection)
	if db.scattered != nil {
		db.reorderer = db.collector.NewReorderer(db.scattered)
	}
	db.sweeper = recovery.NewSweeper(recovery.SweeperConfig{
		Catalog: db.catalog, Values: db.values, States: db.states, Journal: o.journal(), Shared: o.super.Shared,
	})
	db.handovers = shared.NewHandovers(shared.HandoversConfig{Self: o.member(), Family: db.family, Open: o.openRelative})
	db.scheduler = scheduler.New(scheduler.Config{
		Catalog: db.catalog, States: db.states, Sizes: db.sizes, Clock: o.env.clock, Gauge: db.gauge, Commits: db.commits,
		Flusher: db.flusher, WriteBack: db.writeBack, Collector: db.collector, FinishHandover: db.handovers.Finish, Sweep: db.sweep,
		Train: db.values.Compressor.Train, Reorderer: db.reorderer,
	})
}

func (o *opening) newCommitter() *commit.Committer {
	db := o.db
	gate := admission.NewGate(admission.GateConfig{
		Gauge: db.gauge, Sizes: db.sizes, Clock: o.env.clock, Begin: db.beginLate,
		Reclaim:   func() error { return db.scheduler.Reclaim() },
		SetBudget: func(budget int64) { db.commits.SetBudget(budget) },
		Activity: func() admission.Activity {
			return admission.Activity{Commits: db.commits.Counts().Commits, OldReaders: len(db.states.OldReaders())}
		},
	})
	creator := homes.NewCreator(homes.CreatorConfig{
		Values: db.values, States: db.states, Epoch: db.origin.Epoch, Disabled: o.super.Shared, NoPacking: o.opts.DisablePacking,
	})
	buffer, _ := o.dev.(device.Buffer)
	return commit.New(commit.Config{
		Device: db.dev, Layout: o.super.Layout, Origin: db.origin, Shared: o.super.Shared, SyncWrites: o.opts.SyncWrites,
		States: db.states, Sizes: db.sizes, Clock: o.env.clock, Journal: o.journal(), Homes: creator, Gate: gate,
		CatchUp: func() error { return db.scheduler.CatchUp() }, Rotated: db.bell.Rotated,
		Buffer: buffer, Committed: o.env.committed, Compressor: db.values.Compressor, InlineBelow: o.env.inlineBelow,
		Memory: db.memory,
	})
}

// newMeter makes the last part, which measures the others.
func (o *opening) newMeter() *footprint.Meter {
	db := o.db
	config := footprint.Config{Memory: db.memory, States: db.states, Sizes: db.sizes, Commits: db.commits}
	if o.by == nil {
		config.Device, _ = o.dev.(device.MemoryUser)
	}
	return footprint.New(config)
}

// member returns the store as a handover sees it.
func (o *opening) member() *shared.Member {
	db := o.db
	return &shared.Member{
		Name: o.opts.Name, Origin: db.origin, Catalog: db.catalog, States: db.states, Flusher: db.flusher,
		Rotate: db.commits.Rotate, DropDeadStretches: db.collector.DropDeadStretches, Recount: db.collector.Recount,
		Sweep: db.sweeper.Sweep, Close: db.Close,
	}
}
