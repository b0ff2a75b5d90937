package segstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"syscall"
)

// watch is what a writer expects of its directory. The kernel lets it write and sync files that have lost their
// names, so nothing else would tell it that the store was removed, moved to another disk or restored over.
type watch struct {
	mu sync.Mutex
	// The files that must stay, each with its inode while it is being written, and else with anyInode.
	files   map[string]uint64
	stamp   int64  // of the directory, when its names were last as expected
	receipt []byte // how the receipt starts, or nil if that is unknown
	failure error  // lasts until the store is closed
}

const anyInode = 0

var errTampered = errors.New("something else has changed the store's files")

func (w *watch) expect(name string, inode uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.files == nil {
		w.files = map[string]uint64{}
	}
	w.files[name] = inode
}

func (w *watch) forget(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.files, name)
}

// expectSame has a name stay with the file that has it.
func (d *directory) expectSame(name string) error {
	info, err := d.files.Stat(name)
	if err == nil {
		d.watch.expect(name, info.Inode)
	}
	return err
}

// confirm returns errTampered if what is written would not be found by the next Open. While the directory's names
// stay as they are, it costs two system calls.
func (d *directory) confirm() error {
	w := &d.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure != nil {
		return w.failure
	}
	change, err := d.findChange()
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESTALE) {
		change = "the directory was removed"
	}
	if change == "" {
		return err
	}
	w.failure = fmt.Errorf("%w: %s while it was open", errTampered, change)
	return w.failure
}

// findChange says what is not as expected, if anything. It needs watch.mu.
func (d *directory) findChange() (change string, err error) {
	w := &d.watch
	stamp, err := d.files.Stamp()
	if err == nil && (stamp == 0 || stamp != w.stamp) {
		change, err = d.findLostName()
	}
	if change != "" || err != nil {
		return change, err
	}
	w.stamp = stamp
	// Copying over the store keeps names and inodes. A receipt that cannot be read proves nothing.
	var found [receiptHeadSize]byte
	n, err := d.receipt.ReadAt(found[:len(w.receipt)], 0)
	if (err == nil || errors.Is(err, io.EOF)) && !bytes.Equal(found[:n], w.receipt) {
		return receiptName + " was overwritten", nil
	}
	return "", nil
}

func (d *directory) findLostName() (change string, err error) {
	names, err := d.files.List()
	if err != nil {
		return "", err
	}
	for name, inode := range d.watch.files {
		if _, found := slices.BinarySearch(names, name); !found {
			return name + " was removed", nil
		}
		if inode == anyInode {
			continue
		}
		if info, err := d.files.Stat(name); err != nil {
			return "", err
		} else if info.Inode != inode {
			return name + " was replaced", nil
		}
	}
	return "", nil
}

// readReceipt returns nothing if there is no receipt.
func (d *directory) readReceipt() ([]byte, error) {
	if d.receipt == nil {
		return nil, nil
	}
	b, err := io.ReadAll(io.NewSectionReader(d.receipt, 0, maxReceiptSize))
	if d.receiptUnreadable = err != nil; err != nil {
		return nil, err
	}
	d.watch.mu.Lock()
	defer d.watch.mu.Unlock()
	d.watch.receipt = b[:min(len(b), receiptHeadSize)]
	return b, nil
}

func (d *directory) writeReceipt(b []byte) error {
	d.watch.mu.Lock()
	defer d.watch.mu.Unlock()
	_, err := d.receipt.WriteAt(b, 0)
	if d.watch.receipt = b[:receiptHeadSize]; err != nil {
		d.watch.receipt = nil
	}
	return err
}

func (d *directory) syncReceipt() error {
	err := d.receipt.Sync()
	if err != nil {
		d.watch.mu.Lock()
		defer d.watch.mu.Unlock()
		d.watch.receipt = nil // the kernel may go back to the old bytes
	}
	return err
}

// works reports whether the disk takes a write and a sync.
func (d *directory) works() bool {
	d.watch.mu.Lock()
	_, err := d.receipt.WriteAt(d.watch.receipt, 0)
	d.watch.mu.Unlock()
	return err == nil && d.syncReceipt() == nil
}
