package segstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

const (
	manifestName   = "simkv.manifest"
	checkpointName = "simkv.checkpoint"
	receiptName    = "simkv.mark"
	ballastName    = "simkv.ballast"
	segmentSuffix  = ".seg"
	tempSuffix     = ".tmp"
	damagedSuffix  = ".damaged"

	ballastSize = 128 << 10
)

func segmentName(number uint32) string { return fmt.Sprintf("%08x%s", number, segmentSuffix) }

func parseSegmentName(name string) (number uint32, ok bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, segmentSuffix), 16, 32)
	return uint32(n), err == nil && n > 0 && name == segmentName(uint32(n))
}

// isTemporary reports whether a name is that of a file of ours that was not yet renamed into place.
func isTemporary(name string) bool {
	final, temporary := strings.CutSuffix(name, tempSuffix)
	_, segment := parseSegmentName(final)
	return temporary && (segment || final == manifestName || final == checkpointName || final == receiptName)
}

// directory is a store's locked directory.
type directory struct {
	name              string
	files             vfs.Dir
	receipt           vfs.File // holds the lock that reaches other machines; set while opening, if there is a receipt
	receiptUnreadable bool
	watch             watch
	hasBallast        atomic.Bool
}

func openDirectory(fsys vfs.FS, name string, mode device.Mode) (*directory, error) {
	files, err := fsys.OpenDir(name, mode == device.OpenOrCreate)
	switch {
	case errors.Is(err, fs.ErrNotExist) && mode != device.OpenOrCreate:
		return nil, fmt.Errorf("%w: %s does not exist", device.ErrNoStore, name)
	case errors.Is(err, vfs.ErrNotDirectory):
		return nil, refuseFile(fsys, name)
	case err != nil:
		return nil, hostError(err)
	}
	d := &directory{name: name, files: files}
	if err := d.lock(!mode.ReadOnly()); err != nil {
		_ = d.close() // the first error says more
		return nil, err
	}
	return d, nil
}

func (d *directory) close() error {
	var err error
	if d.receipt != nil {
		err = d.receipt.Close()
	}
	return errors.Join(err, d.files.Close())
}

func (d *directory) path(name string) string { return filepath.Join(d.name, name) }

func (d *directory) damage(format string, args ...any) error {
	return fmt.Errorf("%w: in %s, %s", device.ErrCorrupt, d.name, fmt.Sprintf(format, args...))
}

// stat refuses all but a plain file: a link leads to data that is not the store's alone, and opening a pipe blocks.
func (d *directory) stat(name string) (vfs.Info, error) {
	info, err := d.files.Stat(name)
	if err == nil && !info.Regular {
		err = fmt.Errorf("%w: %s is not a plain file (if it is a symbolic link, put the file itself in its place)",
			device.ErrIncompatible, d.path(name))
	}
	return info, err
}

// read returns up to limit bytes of a file. It does not open an empty one, which a crash may have left with the wrong owner.
func (d *directory) read(name string, limit int64) ([]byte, error) {
	if info, err := d.stat(name); err != nil || info.Size == 0 {
		return nil, err
	}
	return readHead(d.files, name, limit)
}

func readHead(files vfs.Dir, name string, limit int64) ([]byte, error) {
	f, err := files.Open(name, false)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.NewSectionReader(f, 0, limit))
}

// create makes an empty file, in place of any that an earlier attempt left.
func (d *directory) create(name string) (vfs.File, error) {
	f, err := d.files.Create(name, manifestName)
	if !errors.Is(err, fs.ErrExist) {
		return f, err
	}
	if err := d.files.Remove(name); err != nil {
		return nil, err
	}
	return d.files.Create(name, manifestName)
}

// replace gives a name a new file, atomically and durably.
func (d *directory) replace(name string, write func(w io.Writer) error) error {
	f, err := d.install(name, func(f vfs.File) error { return write(io.NewOffsetWriter(f, 0)) })
	if err != nil {
		return err
	}
	return f.Close()
}

// install is replace that leaves the new file open.
func (d *directory) install(name string, fill func(f vfs.File) error) (vfs.File, error) {
	f, err := d.create(name + tempSuffix)
	if err != nil {
		return nil, hostError(err)
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err == nil {
		err = d.files.Rename(name+tempSuffix, name)
	}
	if err == nil {
		err = d.files.Sync()
	}
	if err != nil {
		_ = f.Close()
		_ = d.files.Remove(name + tempSuffix) // or else the next Open does
		return nil, hostError(err)
	}
	return f, nil
}

// discard removes a file. A damaged one is only set aside, in case somebody can rescue more.
func (d *directory) discard(name string, damaged bool) (err error) {
	d.watch.forget(name)
	if damaged {
		err = d.files.Rename(name, name+damagedSuffix)
	} else {
		err = d.files.Remove(name)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// layBallast holds some of the disk back for when other programs fill it. It does nothing if it cannot.
func (d *directory) layBallast() {
	if d.hasBallast.Load() {
		return
	}
	if info, err := d.files.Stat(ballastName); err == nil && info.Size >= ballastSize {
		d.hasBallast.Store(true)
	} else if f, err := d.create(ballastName); err == nil {
		_, err = f.WriteAt(make([]byte, ballastSize), 0)
		d.hasBallast.Store(errors.Join(err, f.Close()) == nil)
	}
}

// withRoom runs write, and if the disk is full, again without the ballast.
func (d *directory) withRoom(write func() error) error {
	err := hostError(write())
	if errors.Is(err, device.ErrNoSpace) && d.files.Remove(ballastName) == nil {
		d.hasBallast.Store(false)
		return hostError(write())
	}
	return err
}

func hostError(err error) error {
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && !errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("%w: %w", device.ErrNoSpace, err)
	}
	return err
}
