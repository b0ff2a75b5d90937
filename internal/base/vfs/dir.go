package vfs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// OS is the host's file system.
type OS struct{}

// osDir reaches files through its descriptor, so that neither a change of working directory nor a rename sends
// them elsewhere.
type osDir struct {
	path string
	root *os.Root
	file *os.File
}

// OpenDir implements [FS].
func (OS) OpenDir(path string, create bool) (Dir, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if target, linkErr := os.Readlink(filepath.Clean(path)); linkErr == nil {
			return nil, fmt.Errorf("%s is a symbolic link to %s: %w", path, target, fs.ErrNotExist)
		}
		if create {
			err = os.MkdirAll(path, 0o700)
		}
	case err == nil && !info.IsDir():
		err = ErrNotDirectory
	}
	if err != nil {
		return nil, err
	}
	d := &osDir{path: path}
	if d.root, err = os.OpenRoot(path); err != nil {
		return nil, err
	}
	if d.file, err = d.root.Open("."); err != nil {
		return nil, errors.Join(err, d.root.Close())
	}
	return d, nil
}

func (d *osDir) fail(op, name string, err error) error {
	return describe(op, filepath.Join(d.path, name), err)
}

func (d *osDir) Lock(exclusive bool) error { return lockError(d.path, flock(d.file, exclusive)) }

func (d *osDir) List() ([]string, error) {
	f, err := d.root.Open(".")
	if err != nil {
		return nil, d.fail("list", "", err)
	}
	defer f.Close()
	names, err := f.Readdirnames(-1)
	slices.Sort(names)
	return names, d.fail("list", "", err)
}

func (d *osDir) Stat(name string) (Info, error) {
	info, err := d.root.Lstat(name)
	if err != nil {
		return Info{}, d.fail("stat", name, err)
	}
	return infoOf(info), nil
}

func (d *osDir) Open(name string, writable bool) (File, error) {
	flags := os.O_RDONLY
	if writable {
		flags = os.O_RDWR
	}
	f, err := d.root.OpenFile(name, flags, 0)
	if err != nil {
		return nil, d.fail("open", name, err)
	}
	return &osFile{file: f, path: filepath.Join(d.path, name)}, nil
}

func (d *osDir) Create(name, model string) (File, error) {
	f, err := d.root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, privateMode)
	if err != nil {
		return nil, d.fail("create", name, err)
	}
	if err := d.handOver(f, model); err != nil {
		return nil, errors.Join(d.fail("set the owner of", name, err), f.Close(), d.Remove(name))
	}
	return &osFile{file: f, path: filepath.Join(d.path, name)}, nil
}

func (d *osDir) Rename(from, to string) error { return d.fail("rename", from, d.root.Rename(from, to)) }

func (d *osDir) Remove(name string) error { return d.fail("remove", name, d.root.Remove(name)) }

func (d *osDir) Sync() error { return d.fail("sync", "", syncDirectory(d.file)) }

// syncDirectory succeeds on a file system that has no such call, as some shared folders have not. Names there are
// as durable as they can be made.
func syncDirectory(dir *os.File) error {
	if err := dir.Sync(); !unsupported(err) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EBADF) {
		return err
	}
	return nil
}

func (d *osDir) SyncPath() error { return d.fail("sync the parents of", "", syncParents(d.file)) }

// syncParents goes up as far as the root of the file system.
func syncParents(dir *os.File) error {
	fd, err := unix.Openat(int(dir.Fd()), "..", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrPermission) {
		return nil // we may pass through it, but not read or sync it
	}
	if err != nil {
		return err
	}
	parent := os.NewFile(uintptr(fd), "..")
	defer parent.Close()
	var below, above unix.Stat_t
	if err := cmp.Or(unix.Fstat(int(dir.Fd()), &below), unix.Fstat(fd, &above)); err != nil {
		return err
	}
	if above.Dev != below.Dev || above.Ino == below.Ino {
		return nil
	}
	if err := syncDirectory(parent); err != nil && !errors.Is(err, unix.EROFS) {
		return err
	}
	return syncParents(parent)
}

// clockTick is the longest that the kernel gives one time to different changes.
const clockTick = 20 * time.Millisecond

func (d *osDir) Stamp() (int64, error) {
	var st unix.Stat_t
	if err := unix.Fstat(int(d.file.Fd()), &st); err != nil {
		return 0, d.fail("stat", "", err)
	}
	changed := st.Ctim.Nano() // tools that copy set the time of modification back
	if st.Nlink == 0 || time.Since(time.Unix(0, changed)).Abs() < clockTick {
		return 0, nil
	}
	return changed, nil
}

func (d *osDir) Free() (int64, bool) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(d.file.Fd()), &st); err != nil || st.Blocks == 0 {
		return 0, false
	}
	return freeBytes(st.Bavail, blockSize(&st))
}

// maxFree is more than any disk has. File systems with no fixed size, such as those over object stores, report up to 8 EiB.
const maxFree = 1 << 60

func freeBytes(blocks uint64, size int64) (free int64, known bool) {
	if size <= 0 || blocks > uint64(maxFree/size) {
		return 0, false
	}
	return int64(blocks) * size, true
}

func (d *osDir) Close() error {
	// A child that is between fork and exec shares the lock, and would keep it past the close.
	_ = unix.Flock(int(d.file.Fd()), unix.LOCK_UN)
	return errors.Join(d.file.Close(), d.root.Close())
}

func infoOf(info fs.FileInfo) Info {
	st := statOf(info)
	return Info{Size: info.Size(), Regular: info.Mode().IsRegular(), Links: int(st.Nlink), Inode: st.Ino}
}

func statOf(info fs.FileInfo) *syscall.Stat_t { return info.Sys().(*syscall.Stat_t) }
