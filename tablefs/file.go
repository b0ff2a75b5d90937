package tablefs

import (
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// File is an open file or directory. It keeps no slice that it is given.
type File struct {
	fsys   *FS
	name   string
	flag   int
	access access

	// positionMu is taken before nodeMu.
	positionMu sync.Mutex
	offset     int64
	nextName   []byte // the least name that ReadDir has yet to return

	nodeMu sync.RWMutex
	node   *fscore.Node // nil after Close
}

var (
	_ fs.ReadDirFile     = (*File)(nil)
	_ io.ReadWriteSeeker = (*File)(nil)
	_ io.ReaderAt        = (*File)(nil)
	_ io.WriterAt        = (*File)(nil)
)

type access uint8

const (
	anyAccess   access = 0
	readAccess  access = 1
	writeAccess access = 2
)

// use calls do while the file is open, if it was opened with the access needed.
func (f *File) use(op string, need access, do func() error) error {
	f.nodeMu.RLock()
	defer f.nodeMu.RUnlock()
	err := f.fsys.core.Err()
	switch {
	case f.node == nil || err != nil:
		err = fs.ErrClosed
	case f.access&need != need:
		err = syscall.EBADF
	default:
		if err = do(); err == nil && need == writeAccess && f.flag&os.O_SYNC != 0 {
			err = f.fsys.core.Fsync(f.node)
		}
	}
	return pathError(op, f.name, err)
}

// Name returns the name by which the file was opened.
func (f *File) Name() string { return f.name }

// Stat describes the file, even if it no longer has a name.
func (f *File) Stat() (info fs.FileInfo, err error) {
	err = f.use("stat", anyAccess, func() error {
		if err := f.fsys.core.Update(f.node); err != nil {
			return err
		}
		info = infoOf(f.name, f.node)
		return nil
	})
	return info, err
}

// Read reads from the file's offset, and advances it.
func (f *File) Read(p []byte) (int, error) {
	f.positionMu.Lock()
	defer f.positionMu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 {
		return n, nil
	}
	return 0, err
}

// ReadAt fills p from off. Holes read as zeros.
func (f *File) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.use("read", readAccess, func() error {
		n, err = f.fsys.core.Read(f.node, p, off)
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// atomicWrite is the most that a write changes in one step.
const atomicWrite = 8 << 20

// Write writes at the file's offset, or with O_APPEND at its end, and advances the offset. Up to 8 MiB are written
// whole or not at all.
func (f *File) Write(p []byte) (n int, err error) {
	f.positionMu.Lock()
	defer f.positionMu.Unlock()
	if f.flag&os.O_APPEND == 0 {
		n, err = f.WriteAt(p, f.offset)
		f.offset += int64(n)
		return n, err
	}
	err = f.use("write", writeAccess, func() error {
		for part := range slices.Chunk(p, atomicWrite) {
			end, err := f.fsys.core.Append(f.node, part)
			if err != nil {
				return err
			}
			n, f.offset = n+len(part), end
		}
		return nil
	})
	return n, err
}

// WriteString is Write of a string.
func (f *File) WriteString(s string) (int, error) { return f.Write([]byte(s)) }

// WriteAt writes at off, leaving a hole if that is past the end. It fails with EINVAL on a file opened with O_APPEND.
func (f *File) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.use("write", writeAccess, func() error {
		if off < 0 || f.flag&os.O_APPEND != 0 {
			return syscall.EINVAL
		}
		for part := range slices.Chunk(p, atomicWrite) {
			if err := f.fsys.core.Write(f.node, part, off+int64(n)); err != nil {
				return err
			}
			n += len(part)
		}
		return nil
	})
	return n, err
}

// Seek sets the offset of the next Read or Write. In a directory, seeking to the start makes ReadDir begin again.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.positionMu.Lock()
	defer f.positionMu.Unlock()
	err := f.use("seek", anyAccess, func() error {
		switch whence {
		case io.SeekStart:
		case io.SeekCurrent:
			offset += f.offset
		case io.SeekEnd:
			if err := f.fsys.core.Update(f.node); err != nil {
				return err
			}
			offset += f.node.Attr().Size
		default:
			return syscall.EINVAL
		}
		if offset < 0 || offset > 0 && f.node.Type() == fscore.TypeDir {
			return syscall.EINVAL
		}
		if f.offset = offset; whence == io.SeekStart {
			f.nextName = nil
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return offset, nil
}

// Insert puts p, of at most 64 MiB, at off and shifts what follows. Off may be any offset up to the file's size.
func (f *File) Insert(p []byte, off int64) error {
	return f.use("insert", writeAccess, func() error { return f.fsys.core.Insert(f.node, p, off) })
}

// Collapse removes n bytes at off, all within the file, and shifts what follows.
func (f *File) Collapse(off, n int64) error {
	return f.use("collapse", writeAccess, func() error { return f.fsys.core.Collapse(f.node, off, n) })
}

// PunchHole zeroes n bytes at off and frees their room. The size stays.
func (f *File) PunchHole(off, n int64) error {
	return f.use("punchhole", writeAccess, func() error { return f.fsys.core.PunchHole(f.node, off, n, false) })
}

// Truncate sets the file's size, and leaves its offset alone.
func (f *File) Truncate(size int64) error {
	return f.change("truncate", writeAccess, fscore.Change{Fields: fscore.FieldSize, Size: size})
}

// Chmod is [FS.Chmod] of the open file.
func (f *File) Chmod(mode fs.FileMode) error {
	return f.change("chmod", anyAccess, fscore.Change{Fields: fscore.FieldMode, Mode: unixPerm(mode)})
}

func (f *File) change(op string, need access, c fscore.Change) error {
	return f.use(op, need, func() error {
		_, err := f.fsys.core.SetAttr(f.node, c)
		return err
	})
}

// Sync makes the file's writes durable, and with them every change of names and attributes so far.
func (f *File) Sync() error {
	return f.use("sync", anyAccess, func() error { return f.fsys.core.Fsync(f.node) })
}

// Close releases the file. As with package os, it does not make writes durable.
func (f *File) Close() error {
	f.nodeMu.Lock()
	defer f.nodeMu.Unlock()
	if f.node == nil {
		return pathError("close", f.name, fs.ErrClosed)
	}
	f.fsys.core.Release(f.node)
	f.node = nil
	return nil
}
