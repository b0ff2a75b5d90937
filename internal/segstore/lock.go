package segstore

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// An opener takes two locks. The one on the directory is all that the first release knows, and does not leave the
// machine on a network file system. The one on the receipt does. The receipt serves because stores of every release have
// one, so that a reader need create nothing, and because it is written in place.
//
// A writer changes nothing before it holds the receipt's lock, and never removes the receipt.

// lock takes the locks, but for that of a receipt that is missing. It changes nothing.
func (d *directory) lock(writer bool) error {
	if err := d.files.Lock(writer); err != nil && !errors.Is(err, vfs.ErrLacking) {
		return d.lockError(err)
	}
	before, err := d.stat(receiptName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if d.receipt, err = d.files.Open(receiptName, writer); err != nil {
		return err
	}
	switch err := d.receipt.Lock(writer); {
	case errors.Is(err, vfs.ErrLacking) && !writer:
		return nil // a reader can do no harm
	case errors.Is(err, vfs.ErrLocked) && before.Links > 1:
		return fmt.Errorf("%w: %s is open elsewhere, or a copy is that shares its files by hard links", device.ErrLocked, d.name)
	case err != nil:
		return d.lockError(err)
	}
	after, err := d.stat(receiptName)
	if err == nil && after.Inode != before.Inode {
		return d.lockError(vfs.ErrLocked) // by a writer that has just given the directory a receipt of its own
	}
	return err
}

// claim gives a writer a locked receipt that is this directory's alone. In place of one that cannot be read, it is empty.
func (d *directory) claim() error {
	if d.receipt == nil {
		return d.withRoom(d.createReceipt)
	}
	info, err := d.stat(receiptName)
	if err != nil || info.Links <= 1 && !d.receiptUnreadable {
		return err
	}
	if d.receiptUnreadable {
		info.Size = 0
	}
	fill := func(f vfs.File) error {
		if err := f.Lock(true); err != nil {
			return d.lockError(err)
		}
		return copyFile(f, d.receipt, info.Size)
	}
	var own vfs.File
	err = d.withRoom(func() (err error) {
		own, err = d.install(receiptName, fill)
		return err
	})
	if err != nil {
		return fmt.Errorf("replacing %s, which has other hard links or cannot be read: %w", d.path(receiptName), err)
	}
	shared := d.receipt
	d.receipt = own
	return shared.Close()
}

// createReceipt fails if another writer has come since lock found no receipt, and so may have changed what was read.
func (d *directory) createReceipt() (err error) {
	if d.receipt, err = d.files.Create(receiptName, manifestName); errors.Is(err, fs.ErrExist) {
		return d.lockError(vfs.ErrLocked)
	}
	if err != nil {
		return err
	}
	return d.lockError(d.receipt.Lock(true))
}

func (d *directory) lockError(err error) error {
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("%w: %s is open elsewhere", device.ErrLocked, d.name)
	}
	return err
}
