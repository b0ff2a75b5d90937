package segstore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
)

const (
	manifestName   = "simkv.manifest"
	checkpointName = "simkv.checkpoint"
	markName       = "simkv.mark"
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

// host is the calls to the operating system that tests make fail.
type host struct {
	write func(f *os.File, b []byte, offset int64) error
	sync  func(f *os.File) error
	free  func(dir *os.File) (bytes int64, known bool)
}

var realHost = host{
	write: func(f *os.File, b []byte, offset int64) error {
		_, err := f.WriteAt(b, offset)
		return err
	},
	sync: syncData,
	free: func(dir *os.File) (int64, bool) {
		var st unix.Statfs_t
		err := unix.Fstatfs(int(dir.Fd()), &st)
		return int64(st.Bavail) * blockSize(&st), err == nil && st.Blocks > 0
	},
}

// directory is a locked directory. Files are reached through its descriptor, so that neither a change of working
// directory nor a rename sends them elsewhere.
type directory struct {
	name       string
	root       *os.Root
	file       *os.File
	host       host
	hasBallast atomic.Bool
}

func openDirectory(name string, mode device.Mode, h host) (*directory, error) {
	info, err := os.Stat(name)
	switch {
	case errors.Is(err, os.ErrNotExist) && mode == device.OpenOrCreate:
		err = makeDirectory(filepath.Clean(name))
	case errors.Is(err, os.ErrNotExist):
		err = fmt.Errorf("%w: %s does not exist", device.ErrNoStore, name)
	case err == nil && !info.IsDir():
		err = fmt.Errorf("%w: %s is not a directory", device.ErrIncompatible, name)
	}
	if err != nil {
		return nil, err
	}
	d := &directory{name: name, host: h}
	if d.root, err = os.OpenRoot(name); err != nil {
		return nil, err
	}
	if d.file, err = d.root.Open("."); err != nil {
		return nil, errors.Join(err, d.root.Close())
	}
	how := unix.LOCK_EX
	if mode == device.OpenReadOnly {
		how = unix.LOCK_SH
	}
	if err = unix.Flock(int(d.file.Fd()), how|unix.LOCK_NB); err == nil {
		return d, nil
	}
	_ = d.close() // the first error says more
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("%w: %s is open elsewhere", device.ErrLocked, name)
	}
	return nil, &os.PathError{Op: "lock", Path: name, Err: err}
}

// makeDirectory is a durable os.MkdirAll.
func makeDirectory(name string) error {
	parentName := filepath.Dir(name)
	err := os.Mkdir(name, 0o700)
	if errors.Is(err, os.ErrNotExist) && parentName != name {
		if err = makeDirectory(parentName); err == nil {
			err = os.Mkdir(name, 0o700)
		}
	}
	if err != nil && !errors.Is(err, os.ErrExist) {
		return hostError(err)
	}
	parent, err := os.Open(parentName)
	if errors.Is(err, os.ErrPermission) {
		return nil // we may add to it, but not read or sync it
	}
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

func (d *directory) close() error {
	// A child that is between fork and exec shares the lock, and would keep it past the close.
	return errors.Join(unix.Flock(int(d.file.Fd()), unix.LOCK_UN), d.file.Close(), d.root.Close())
}

func (d *directory) path(name string) string { return filepath.Join(d.name, name) }

func (d *directory) damage(format string, args ...any) error {
	return fmt.Errorf("%w: in %s, %s", device.ErrCorrupt, d.name, fmt.Sprintf(format, args...))
}

func (d *directory) sync() error { return d.host.sync(d.file) }

func (d *directory) open(name string, flags int) (*os.File, error) {
	f, err := d.root.OpenFile(name, flags, 0o600)
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = &os.PathError{Op: "open", Path: d.path(name), Err: pathErr.Err}
	}
	return f, err
}

// read returns up to limit bytes of a file.
func (d *directory) read(name string, limit int64) ([]byte, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// replace gives a file new contents, atomically and durably.
func (d *directory) replace(name string, write func(w io.Writer) error) error {
	f, err := d.open(name+tempSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return hostError(err)
	}
	if err = write(f); err == nil {
		err = d.host.sync(f)
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = d.root.Rename(name+tempSuffix, name)
	}
	if err != nil {
		_ = d.root.Remove(name + tempSuffix) // or else the next Open does
		return hostError(err)
	}
	return d.sync()
}

// discard removes a file. A damaged one is only set aside, in case the fault passes or somebody can rescue more.
func (d *directory) discard(name string, damaged bool) (err error) {
	if damaged {
		err = d.root.Rename(name, name+damagedSuffix)
	} else {
		err = d.root.Remove(name)
	}
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

// layBallast holds some of the disk back for when other programs fill it. It does nothing if it cannot.
func (d *directory) layBallast() {
	if d.hasBallast.Load() {
		return
	}
	if f, err := d.open(ballastName, os.O_WRONLY|os.O_CREATE); err == nil {
		if info, err := f.Stat(); err == nil && info.Size() < ballastSize {
			_, _ = f.Write(make([]byte, ballastSize))
		}
		d.hasBallast.Store(f.Close() == nil)
	}
}

// withRoom runs write, and if the disk is full, again without the ballast.
func (d *directory) withRoom(write func() error) error {
	err := hostError(write())
	if errors.Is(err, device.ErrNoSpace) && d.root.Remove(ballastName) == nil {
		d.hasBallast.Store(false)
		return hostError(write())
	}
	return err
}

func hostError(err error) error {
	if (errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)) && !errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("%w: %w", device.ErrNoSpace, err)
	}
	return err
}
