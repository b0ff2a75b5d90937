package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/catalog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
	"github.com/kvrangedb/kvr/kvrangedb/internal/recovery"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
)

// load builds the store from its newest manifest and the log after it. It writes nothing, but to fence the last
// writer of a shared store.
func (o *opening) load() error {
	db := o.db
	head, m, err := o.findManifest()
	if err != nil {
		return err
	}
	manifests := manifest.NewWriter(db.dev, head, o.super.Shared)
	o.joinReading(record.Origin{Store: o.store, Epoch: head.LastEpoch + 1}, manifests)
	switch {
	case db.tenure != nil:
		head, m, err = db.tenure.TakeOver(shared.Takeover{
			Head: head, Manifest: m, Manifests: manifests, Objects: db.objects, OwnLease: o.as.OwnLease,
		})
		if err == nil {
			err = o.checkOpenable(head, m)
		}
		if err != nil {
			return err
		}
	case o.super.Shared && !m.Checkpoint:
		o.joinFollowing()
		return db.follower.Refresh()
	}
	if err := o.loadFrom(head, o.asOpened(head, m)); err != nil {
		return err
	}
	if !o.opts.ReadOnly {
		o.joinWriting()
	}
	return nil
}

// findManifest returns the newest manifest, if the options allow opening the store that it describes.
func (o *opening) findManifest() (manifest.Head, *manifest.Manifest, error) {
	dev := o.db.dev
	objects := record.NewObjects(dev, o.super.Layout.Span, record.ID{})
	head, m, err := manifest.Newest(dev, objects, o.store)
	if err == nil && m.Pending.Epoch != 0 && !o.opts.ReadOnly {
		if err := o.awaitDecision(m.Pending); err != nil {
			return head, nil, err
		}
		head, m, err = manifest.Newest(dev, objects, o.store)
	}
	if err != nil {
		return head, nil, err
	}
	return head, m, o.checkOpenable(head, m)
}

// awaitDecision has an undecided handover aborted, by opening the store that runs it. That fails if it is alive.
func (o *opening) awaitDecision(p manifest.Pending) error {
	decider, err := o.openRelative(shared.Relative{Name: p.Decider, MustExist: true})
	if err != nil {
		return fmt.Errorf("store %q is splitting or merging with this one: %w", p.Decider, err)
	}
	return decider.Close()
}

// isRetired also counts a named store that has no manifest: one that is made for a handover exists only through it.
func (o *opening) isRetired(head manifest.Head, m *manifest.Manifest) bool {
	return m.Retired || head.ID.Epoch == 0 && o.opts.Name != ""
}

func (o *opening) checkOpenable(head manifest.Head, m *manifest.Manifest) error {
	isNew, retired := head.ID.Epoch == 0, o.isRetired(head, m)
	mustExist := o.opts.ReadOnly || o.opts.MustExist
	switch {
	case m.Partial && !o.forBackup:
		return fmt.Errorf("%w: it is a backup that was not finished; run the backup again", ErrIncompatible)
	case m.Pending.Epoch != 0 && !o.opts.ReadOnly:
		return fmt.Errorf("%w: store %q is splitting or merging with it", ErrLocked, m.Pending.Decider)
	case o.as.MustBeNew && !isNew && !retired, o.forBackup && !isNew && !m.Partial:
		return ErrNotEmpty
	case mustExist && (retired || !m.Exists()):
		return shared.NoSuchName(o.opts.Name)
	case m.Checkpoint && !retired && !o.opts.ReadOnly && o.by == nil:
		return fmt.Errorf("%w: %q is a checkpoint; it can only be read", ErrReadOnly, o.opts.Name)
	}
	return nil
}

// asOpened returns what a manifest becomes as this open takes it over.
func (o *opening) asOpened(head manifest.Head, found *manifest.Manifest) *manifest.Manifest {
	m := *found
	m.Partial = o.forBackup
	if m.Handover.Outcome == manifest.Undecided {
		m.Handover.Outcome = manifest.Aborted
	}
	// A user who opens a retired store's name gets a new store. To a relative it stays retired until a handover.
	if o.isRetired(head, found) || o.as.MustBeNew {
		m.Start, m.End, m.Checkpoint, m.Retired = nil, nil, false, o.by != nil
	}
	return &m
}

// loadFrom reads the index, the ledger and the logs that a manifest names, and shows them to readers.
func (o *opening) loadFrom(head manifest.Head, m *manifest.Manifest) error {
	db := o.db
	version, directory, err := db.index.Load(m.Directory, index.LoadOptions{})
	if err != nil {
		return err
	}
	stretches, err := ledger.Load(db.objects, m.Ledger)
	if err != nil {
		return err
	}
	replayed, err := o.newReplayer().Replay(head, m, db.origin.Epoch)
	if err != nil {
		return err
	}
	return o.publish(catalog.Loaded{Head: head, Manifest: m, Directory: directory, Ledger: stretches}, version, replayed)
}

// publish shows readers, and the catalog, what was loaded.
func (o *opening) publish(loaded catalog.Loaded, version index.Version, replayed recovery.Replayed) error {
	db := o.db
	db.states.Publish(func(s *readstate.State) {
		s.Tables = append([]*logtable.Table{logtable.Empty()}, replayed.Tables...)
		s.Index, s.Ends, s.Bounds, s.Manifest = version, replayed.Ends, loaded.Manifest.Keys(), loaded.Head.ID
	})
	db.values.Compressor.Resume(loaded.Manifest.Dictionary)
	return db.catalog.Do(func() error {
		db.catalog.Load(loaded)
		return nil
	})
}

func (o *opening) newReplayer() *recovery.Replayer {
	db := o.db
	return &recovery.Replayer{Values: db.values, Objects: db.objects, Sizes: db.sizes, Logger: o.opts.Logger, Fence: db.tenure != nil}
}

// makeRoomToFence deletes the trash of the newest manifest, after a load that found the device too full.
func (o *opening) makeRoomToFence() error {
	db := o.db
	if db.tenure == nil {
		return ErrNoSpace
	}
	head, m, err := o.findManifest()
	// The attempt that failed must not keep the next one out.
	if err := errors.Join(err, db.tenure.End()); err != nil {
		return err
	}
	m.Unfinished = nil // their writer is not fenced yet
	return db.catalog.Do(func() error {
		db.catalog.Load(catalog.Loaded{Head: head, Manifest: o.asOpened(head, m)})
		return db.catalog.EmptyTrash()
	})
}
