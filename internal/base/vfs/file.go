package vfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

type osFile struct {
	file   *os.File
	path   string
	locked bool
}

func (f *osFile) ReadAt(b []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(b, offset)
	if errors.Is(err, io.EOF) {
		return n, io.EOF
	}
	return n, describe("read", f.path, err)
}

func (f *osFile) WriteAt(b []byte, offset int64) (int, error) {
	n, err := f.file.WriteAt(b, offset)
	return n, describe("write", f.path, err)
}

func (f *osFile) Truncate(size int64) error {
	return describe("truncate", f.path, f.file.Truncate(size))
}

func (f *osFile) Sync() error {
	err := syncData(f.file)
	if errors.Is(err, unix.EINVAL) {
		return lacking("fsync", f.path, unix.EINVAL)
	}
	return describe("sync", f.path, err)
}

func (f *osFile) StartWriteback(length int64) { startWriteback(f.file, length) }

func (f *osFile) Lock(exclusive bool) error {
	if err := lockError(f.path, lockFile(f.file, exclusive)); err != nil {
		return err
	}
	f.locked = true
	if option := localLockOption(f.file); option != "" {
		return fmt.Errorf("%w: it is mounted with %s, so a lock on %s keeps no other machine out; mount it without",
			ErrLacking, option, f.path)
	}
	return nil
}

func (f *osFile) Close() error {
	if f.locked {
		unlockFile(f.file) // a child that is between fork and exec would keep the lock past the close
	}
	return describe("close", f.path, f.file.Close())
}

func (f *osFile) Map(length int) (Mapping, error) {
	start, err := unix.MmapPtr(int(f.file.Fd()), 0, nil, uintptr(length), unix.PROT_READ, unix.MAP_SHARED)
	switch {
	case errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EINVAL):
		return nil, lacking("mmap", f.path, err)
	case errors.Is(err, unix.ENOMEM):
		return nil, fmt.Errorf("%w (a store needs as much address space as its files take: see ulimit -v and vm.max_map_count)",
			describe("mmap", f.path, err))
	case err != nil:
		return nil, describe("mmap", f.path, err)
	}
	return &osMapping{unsafe.Slice((*byte)(start), length)}, nil
}

type osMapping struct{ data []byte }

func (m *osMapping) Bytes() []byte { return m.data }

func (m *osMapping) Shrink(length int) {
	if kept := (length + pageSize - 1) / pageSize * pageSize; kept < len(m.data) {
		// It fails only for a range that is not mapped.
		_ = unix.MunmapPtr(unsafe.Pointer(&m.data[kept]), uintptr(len(m.data)-kept))
	}
	m.data = m.data[:min(length, len(m.data))]
}

func (m *osMapping) Unmap() { m.Shrink(0) }

func flock(f *os.File, exclusive bool) error {
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	return unix.Flock(int(f.Fd()), how|unix.LOCK_NB)
}
