package segstore

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// An opener takes two locks. The one on the directory is all that the first release knows, and does not leave the
// machine on a network file system. The one on the mark does. The mark serves because stores of every release have
// one, so that a reader need create nothing, and because it is written in place.
//
// A writer changes nothing before it holds the mark's lock, and never removes the mark.

// lock takes the locks, but for that of a mark that is missing. It changes nothing.
func (d *directory) lock(writer bool) error {
	if err := d.files.Lock(writer); err != nil && !errors.Is(err, vfs.ErrLacking) {
		return d.lockError(err)
	}
	before, err := d.stat(markName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if d.mark, err = d.files.Open(markName, writer); err != nil {
		return err
	}
	switch err := d.mark.Lock(writer); {
	case errors.Is(err, vfs.ErrLacking) && !writer:
		return nil // a reader can do no harm
	case errors.Is(err, vfs.ErrLocked) && before.Links > 1:
		return fmt.Errorf("%w: %s is open elsewhere, or a copy is that shares its files by hard links", device.ErrLocked, d.name)
	case err != nil:
		return d.lockError(err)
	}
	after, err := d.stat(markName)
	if err == nil && after.Inode != before.Inode {
		return d.lockError(vfs.ErrLocked) // by a writer that has just given the directory a mark of its own
	}
	return err
}

// claim gives a writer a locked mark that is this directory's alone.
func (d *directory) claim() error {
	if d.mark == nil {
		return d.withRoom(d.createMark)
	}
	info, err := d.stat(markName)
	if err != nil || info.Links <= 1 {
		return err
	}
	fill := func(f vfs.File) error {
		if err := f.Lock(true); err != nil {
			return d.lockError(err)
		}
		return copyFile(f, d.mark, info.Size)
	}
	var own vfs.File
	err = d.withRoom(func() (err error) {
		own, err = d.install(markName, fill)
		return err
	})
	if err != nil {
		return unsharingError(d.path(markName), err)
	}
	shared := d.mark
	d.mark = own
	return shared.Close()
}

// createMark fails if another writer has come since lock found no mark, and so may have changed what was read.
func (d *directory) createMark() (err error) {
	if d.mark, err = d.files.Create(markName, manifestName); errors.Is(err, fs.ErrExist) {
		return d.lockError(vfs.ErrLocked)
	}
	if err != nil {
		return err
	}
	return d.lockError(d.mark.Lock(true))
}

func (d *directory) lockError(err error) error {
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("%w: %s is open elsewhere", device.ErrLocked, d.name)
	}
	return err
}
