package catalog

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/readstate"
)

// Begun reports whether BeginEpoch has succeeded. Any goroutine may ask.
func (c *Catalog) Begun() bool { return c.begun.Load() }

// BeginEpoch writes the epoch's first manifest, which records where the last epoch ended, unless that is done.
// A store of an older format is raised first.
func (c *Catalog) BeginEpoch() error {
	c.AssertInside()
	if c.Begun() {
		return nil
	}
	if err := c.config.Manifests.Take(); err != nil {
		return err
	}
	if from := c.super.Version; from < manifest.Version {
		raised, err := manifest.Raise(c.config.Device, c.config.Origin.Store, c.super)
		if err != nil {
			return fmt.Errorf("raise the store's format: %w", err)
		}
		c.super = raised // no table is flushed before the epoch has begun
		c.config.Logger.Info("raised the store's format; earlier releases will refuse it", "from", from, "to", raised.Version)
	}
	if err := manifest.SecureSuper(c.config.Device, c.config.Origin.Store, c.super, c.config.Repairs); err != nil {
		return err
	}
	if err := c.WriteManifest(); err != nil {
		return err
	}
	c.begun.Store(true)
	return nil
}

// WriteManifest makes the catalog durable, and deletes nothing. Either lane may call it.
func (c *Catalog) WriteManifest() error {
	c.persisting.Lock()
	defer c.persisting.Unlock()
	return c.writeManifest(false)
}

// WriteManifestIfBehind is WriteManifest, unless the durable one says the same.
func (c *Catalog) WriteManifestIfBehind() error {
	return c.writeManifestIf(func() bool { return c.dirty })
}

// WriteManifestIfBehindBy is WriteManifest, if the durable one lacks so many flushed tables.
func (c *Catalog) WriteManifestIfBehindBy(tables int) error {
	behind := func() bool { return c.flushed-c.flushedDurably >= tables }
	if !c.holds(behind) {
		return nil // without waiting for a manifest that is under way
	}
	return c.writeManifestIf(behind)
}

func (c *Catalog) writeManifestIf(due func() bool) error {
	c.persisting.Lock()
	defer c.persisting.Unlock()
	if !c.holds(due) {
		return nil
	}
	return c.writeManifest(false)
}

// holds tests a condition under mu.
func (c *Catalog) holds(condition func() bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return condition()
}

// writeManifest needs persisting. Changes go on while the device is flushed, and are left to the next manifest.
func (c *Catalog) writeManifest(clean bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.putBody(clean); err != nil {
		return err
	}
	body, flushed, heldObjects := c.body, c.flushed, c.holdsObjects
	c.dirty, c.holdsObjects = false, false
	if err := c.commitUnlocked(body); err != nil {
		c.dirty, c.holdsObjects = true, c.holdsObjects || heldObjects
		return err
	}
	c.trashIsDurable(c.config.Manifests.Head())
	c.flushedDurably = flushed
	c.manifests.Add(1)
	return nil
}

// commitUnlocked needs mu, and has it again however the device's commands end.
func (c *Catalog) commitUnlocked(body record.Ref) error {
	c.mu.Unlock()
	defer c.mu.Lock()
	return c.config.Manifests.Commit(body)
}

// putBody stores the body of the next manifest, and the pages that have changed.
func (c *Catalog) putBody(clean bool) error {
	objects, state := c.config.Objects.Draft(), c.config.States.Current()
	directory, oldPages := state.Index.Save(objects, c.directory)
	saved := c.ledger.Save(objects)
	if err := objects.Wait(); err != nil {
		c.discardUnused(objects.Written())
		return err
	}
	c.directory = directory
	c.discardObjects(slices.Concat(oldPages, c.ledger.Commit(saved), []record.Ref{c.body}), neverRead)
	m := manifest.Manifest{
		Clean: clean, Partial: c.partial, Closed: closedLogs(state), LogStart: c.logStart, LastTicket: state.LastTicket,
		ColdEnd: c.coldEnd.Number, HomeBytes: c.homeBytes, Ends: state.Ends, Directory: directory.Pages(),
		Ledger: saved.Pages, Family: c.family, Swept: c.swept, Overcounts: c.uncounted > 0,
	}
	m.Totals, m.Dictionary = c.totals, c.config.Dictionary()
	m.LeftoversFrom = c.leftovers.forManifest(c.config.Manifests, len(state.Ends) > 0, c.pick)
	m.Trash, m.Released = c.listTrash()
	// After a crash, the sweep deletes the objects that follow the body. Those before it must be named somewhere.
	c.body = objects.PutListing(c.drafts, func(written []record.Extent) []byte {
		m.Unfinished = written
		return c.super.Encode(&m)
	})
	c.dirty = true
	return objects.Wait()
}

// closedLogs returns the logs of earlier epochs that are not in the state's index, oldest first.
func closedLogs(state *readstate.State) (logs []manifest.ClosedLog) {
	for _, t := range slices.Backward(state.Immutable()) {
		if t.IsRecovered() {
			logs = append(logs, t.Coverage().Closed)
		}
	}
	return logs
}

// Persist makes the catalog durable, and deletes what that frees.
func (c *Catalog) Persist() error {
	err := errors.Join(c.WriteManifestIfBehind(), c.EmptyTrash())
	// Trash that a relative may share takes a second manifest.
	if err != nil || !c.holds(c.hasReleased) {
		return err
	}
	return errors.Join(c.WriteManifest(), c.EmptyTrash())
}

// PersistIfTight persists if the device may need the room that replaced objects take.
func (c *Catalog) PersistIfTight() error {
	c.AssertInside()
	if c.holds(func() bool { return c.holdsObjects }) && c.config.Tight() {
		return c.Persist()
	}
	return nil
}

// EndEpoch writes the manifest of a clean end. No table may have a commit that the index lacks. It is called inside Do.
func (c *Catalog) EndEpoch() error {
	c.assertAlone()
	if len(c.Family().Relatives) > 0 {
		if err := c.Persist(); err != nil {
			return err
		}
	}
	// Else a series of short epochs would each pass on the position that it inherited, and the sweep's start never move.
	if _, hasInherited := c.config.Manifests.Undeleted(); hasInherited && c.config.Start != "" {
		if err := c.config.Manifests.Tidy(); err != nil {
			return err
		}
	}
	if err := c.writeManifest(true); err != nil {
		return err
	}
	// The manifest still lists this trash, so nothing is lost if the deletes are.
	return errors.Join(c.EmptyTrash(), c.config.Manifests.Tidy())
}

// Passed reports whether id is a manifest or a hint of an earlier epoch that can go once the device has been flushed.
func (c *Catalog) Passed(id record.ID) bool {
	c.AssertInside()
	c.persisting.Lock()
	defer c.persisting.Unlock()
	return c.config.Manifests.Passed(id)
}
