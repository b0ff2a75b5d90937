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
		c.super = raised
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

// WriteManifest makes the catalog durable, and deletes nothing.
func (c *Catalog) WriteManifest() error { return c.writeManifest(false) }

// WriteManifestIfBehind is WriteManifest, unless the durable one says the same.
func (c *Catalog) WriteManifestIfBehind() error {
	c.AssertInside()
	if !c.dirty {
		return nil
	}
	return c.WriteManifest()
}

func (c *Catalog) writeManifest(clean bool) error {
	c.AssertInside()
	objects, state := c.config.Objects, c.config.States.Current()
	from := objects.Next()
	directory, oldPages := state.Index.Save(c.directory)
	saved := c.ledger.Save(objects)
	if err := objects.Wait(); err != nil {
		c.discardUnused(from, objects.Next())
		return err
	}
	c.directory = directory
	c.discardObjects(slices.Concat(oldPages, c.ledger.Commit(saved), []record.Ref{c.body}), neverRead)
	m := manifest.Manifest{
		Clean: clean, Partial: c.partial, Closed: closedLogs(state), LogStart: c.logStart, LastTicket: state.LastTicket,
		ColdEnd: c.coldEnd.Number, HomeBytes: c.homeBytes, Ends: state.Ends, Directory: directory.Pages(),
		Ledger: saved.Pages, Family: c.family, Swept: c.swept, Overcounts: c.Overcounts(),
	}
	m.Totals, m.Dictionary = c.totals, c.config.Dictionary()
	m.LeftoversFrom = c.leftovers.forManifest(c.config.Manifests, len(state.Ends) > 0)
	m.Trash, m.Released = c.listTrash()
	c.body, c.dirty = objects.PutMirrored(c.super.Encode(&m)), true
	if err := objects.Wait(); err != nil {
		return err
	}
	if err := c.config.Manifests.Commit(c.body); err != nil {
		return err
	}
	c.trashIsDurable(c.config.Manifests.Head())
	c.dirty, c.holdsObjects = false, false
	c.manifests.Add(1)
	return nil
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
	if err != nil || !c.dirty {
		return err
	}
	// Trash that a relative may share takes a second manifest.
	return errors.Join(c.WriteManifest(), c.EmptyTrash())
}

// PersistIfTight persists if the device may need the room that replaced objects take.
func (c *Catalog) PersistIfTight() error {
	c.AssertInside()
	if c.holdsObjects && c.config.Tight() {
		return c.Persist()
	}
	return nil
}

// EndEpoch writes the manifest of a clean end. No table may have a commit that the index lacks.
func (c *Catalog) EndEpoch() error {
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
	return c.config.Manifests.Passed(id)
}
