package lsmindex

// Three rules carry an index over a power cut, which keeps any subset of what was not flushed:
//
//  1. A version's objects are flushed before the root names them, and the root is flushed before those of older
//     versions are deleted. So whichever root survives has all of its objects.
//  2. The root says "in use" before the first object is written, and until all that is not needed has been deleted
//     and flushed. So only an opener that finds it so has to look for objects that nothing needs.
//  3. Each writer names its objects by an epoch of its own, so no record ever takes the name of another.

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// A writer puts versions on the device. It is for one goroutine at a time.
type writer struct {
	dev     device.Device
	objects *record.Objects
	reserve reserve
	trash   trash
	root    root // as the device has it
	// unswept is set while the device may have objects that neither a version nor the trash names.
	unswept bool
	// failure is set once the device's root may be another than that. Nothing is written from then on.
	failure error
}

// newWriter returns the writer of an index whose root is r, and which that describes as current.
func newWriter(dev device.Device, objects *record.Objects, r root, current *version) (*writer, error) {
	limits := dev.Limits()
	if err := limits.Check(record.KeySize, record.ChecksumSize+r.span); err != nil {
		return nil, fmt.Errorf("%w: the index has larger records than the device takes: %w", device.ErrIncompatible, err)
	}
	reserve, err := newReserve(dev)
	if err != nil {
		return nil, err
	}
	w := &writer{dev: dev, objects: objects, reserve: reserve, root: r, trash: trash{objects: objects}, unswept: r.inUse}
	if !r.inUse {
		return w, nil
	}
	// This stops a writer on another host, and makes the spare root agree. If there is no room for it, the sweep makes some.
	if err := w.takeOver(); err != nil && !errors.Is(err, device.ErrNoSpace) {
		return nil, err
	}
	// The last writer may have died before it flushed the root.
	if err := dev.Flush(); err != nil {
		return nil, err
	}
	return w, w.sweep(current)
}

// sweep waits while current has damage, since the objects of a partition that was not loaded are not known.
func (w *writer) sweep(current *version) error {
	if !w.unswept || current.damage != nil {
		return nil
	}
	err := w.trash.sweep(w.dev, current)
	w.unswept = err != nil
	return err
}

// takeOver gives the root this writer's epoch and says that it is in use, unless that is done.
func (w *writer) takeOver() error {
	r := w.root
	r.epoch, r.inUse = w.objects.Next().Epoch, true
	if r == w.root {
		return nil
	}
	return w.setRoot(r)
}

func (w *writer) setRoot(r root) error {
	if err := w.checkOwner(); err != nil {
		return err
	}
	err := storeRoot(w.dev, r)
	if errors.Is(err, device.ErrNoSpace) {
		return err
	}
	if err != nil {
		w.failure = fmt.Errorf("a write of the root failed, so the index must be opened again: %w", err)
		return w.failure
	}
	w.root = r
	return nil
}

// checkOwner notices a second writer on a device whose claim cannot keep one out.
func (w *writer) checkOwner() error {
	if !w.dev.Limits().Remote {
		return nil
	}
	found, err := readRoot(w.dev)
	if err == nil && found != w.root {
		w.failure = fmt.Errorf("%w: another writer has changed the index", device.ErrLocked)
		return w.failure
	}
	return err
}

// A builder puts a tree's objects on the device. It also returns those that only the tree before it needs.
type builder func() (tree index.Version, obsolete []record.Ref, err error)

// write makes the version that follows current durable. It also returns the objects that only older versions need.
func (w *writer) write(current *version, keep portion, build builder) (next *version, obsolete []record.Ref, err error) {
	if w.failure != nil {
		return nil, nil, w.failure
	}
	// Another writer may have freed what current has.
	if err := w.checkOwner(); err != nil {
		return nil, nil, err
	}
	// Before any write, since it may be what makes room.
	if err := w.trash.empty(); err != nil {
		return nil, nil, err
	}
	first := w.objects.Next()
	err = w.reserve.guard(keep, func() (err error) {
		next, obsolete, err = w.putObjects(current, build)
		return err
	})
	if err == nil {
		err = w.dev.Flush()
	}
	if err == nil {
		r := w.root
		r.pageList = next.pages.list
		err = w.setRoot(r)
	}
	if err == nil {
		return next, obsolete, nil
	}
	if w.failure == nil || errors.Is(err, device.ErrLocked) { // otherwise the root may name the new objects
		count := uint32(w.objects.Next().Number - first.Number)
		w.trash.addUnused(record.Extent{First: first, Count: count})
		w.trash.addUnused(record.Extent{First: first.Copy(), Count: count})
		_ = w.trash.empty() // what it cannot delete stays for the next attempt
	}
	return nil, nil, err
}

func (w *writer) putObjects(current *version, build builder) (*version, []record.Ref, error) {
	if err := w.takeOver(); err != nil {
		return nil, nil, err
	}
	tree, obsolete, err := build()
	if err != nil {
		return nil, nil, err
	}
	pages, oldPages, err := current.pages.save(w.objects, tree)
	return &version{tree: tree, pages: pages, end: w.objects.Next()}, append(obsolete, oldPages...), err
}

// close is for when no scan can read any more.
func (w *writer) close(current *version) error {
	if w.failure != nil || !w.root.inUse {
		return w.failure
	}
	// Before the sweep, which would take another writer's objects.
	if err := w.checkOwner(); err != nil {
		return err
	}
	w.trash.forgetScans()
	if err := errors.Join(w.trash.empty(), w.sweep(current)); err != nil || w.unswept {
		return err
	}
	if err := w.dev.Flush(); err != nil {
		return err
	}
	r := w.root
	r.inUse = false
	if err := w.setRoot(r); !errors.Is(err, device.ErrNoSpace) { // staying in use costs the next opener only a sweep
		return err
	}
	return nil
}
