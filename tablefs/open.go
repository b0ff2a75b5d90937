package tablefs

import (
	"cmp"
	"io/fs"
	"math"
	"os"
	"syscall"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// Open opens a file or a directory for reading. The result is a [*File].
func (fsys *FS) Open(name string) (fs.File, error) {
	f, err := fsys.OpenFile(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create makes or empties a file, and opens it for reading and writing.
func (fsys *FS) Create(name string) (*File, error) {
	return fsys.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// OpenFile is [os.OpenFile], with that package's flags.
func (fsys *FS) OpenFile(name string, flag int, perm fs.FileMode) (*File, error) {
	f := &File{fsys: fsys, name: name, flag: flag}
	switch flag & (os.O_WRONLY | os.O_RDWR) {
	case os.O_RDONLY:
		f.access = readAccess
	case os.O_WRONLY:
		f.access = writeAccess
	default:
		f.access = readAccess | writeAccess
	}
	err := fsys.inParent(name, func(w *walk, last string) error {
		n, created, err := fsys.findOrCreate(w, last, flag, perm)
		if err != nil {
			return err
		}
		if !created {
			err = fsys.prepare(n, flag, f.access&writeAccess != 0)
		}
		if f.node = n; err != nil {
			fsys.core.Release(n)
		}
		return err
	})
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return f, nil
}

func (fsys *FS) findOrCreate(w *walk, last string, flag int, perm fs.FileMode) (n *fscore.Node, created bool, err error) {
	create := flag&os.O_CREATE != 0
	exclusive := create && flag&os.O_EXCL != 0
	for {
		n, last, err = w.find(last, !exclusive)
		if err == nil && exclusive {
			fsys.core.Release(n)
			return nil, false, syscall.EEXIST
		}
		if last == "" || !create {
			return n, false, err
		}
		// If another caller makes the file first, it is opened instead.
		if n, err = fsys.core.Create(w.dir(), last, fsys.spec(fscore.TypeRegular, perm)); !is(err, syscall.EEXIST) {
			return n, true, err
		}
	}
}

// prepare does to a file that existed what opening it asks for.
func (fsys *FS) prepare(n *fscore.Node, flag int, writes bool) error {
	switch {
	case n.Type() == fscore.TypeDir && (writes || flag&(os.O_CREATE|os.O_TRUNC) != 0):
		return syscall.EISDIR
	case writes && fsys.core.ReadOnly():
		return syscall.EROFS
	case flag&os.O_TRUNC != 0 && n.Type() == fscore.TypeRegular:
		_, err := fsys.core.SetAttr(n, fscore.Change{Fields: fscore.FieldSize})
		return err
	}
	return nil
}

// maxReadFile is the largest file that ReadFile tries to hold in memory. A sparse one can be far larger than any.
const maxReadFile = math.MaxInt32

// ReadFile returns a file's contents, as they were at one moment. It refuses a file of 2 GiB or more with EFBIG.
func (fsys *FS) ReadFile(name string) (data []byte, err error) {
	err = fsys.withNode(name, follow, func(n *fscore.Node) error {
		for {
			size := n.Attr().Size
			if size >= maxReadFile {
				return syscall.EFBIG
			}
			data = make([]byte, size+1) // the spare byte shows whether the file has grown
			got, err := fsys.core.Read(n, data, 0)
			if data = data[:got]; err != nil || int64(got) <= size {
				return err
			}
		}
	})
	if err != nil {
		return nil, pathError("read", name, err)
	}
	return data, nil
}

// WriteFile makes or empties a file, and writes data to it.
func (fsys *FS) WriteFile(name string, data []byte, perm fs.FileMode) error {
	f, err := fsys.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return cmp.Or(err, f.Close())
}
