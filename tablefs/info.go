package tablefs

import (
	"io/fs"
	"path"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// Placement says how an entry's attributes are stored. It changes cost, never results.
type Placement uint8

const (
	// Cold attributes lie in the index beside their names, so that a directory's come in about one device read.
	// This is the default.
	Cold Placement = iota
	// Hot attributes are a device record of their own, which Lstat finds in one read without using the index.
	Hot
)

// Stat is what the Sys method of this package's [fs.FileInfo] points to.
type Stat struct {
	// Ino never changes, and is never given to another file.
	Ino      uint64
	Nlink    uint32
	UID, GID uint32
	// Allocated is the part of a file's size that is not holes.
	Allocated    int64
	Atime, Ctime time.Time
	Placement    Placement
}

type fileInfo struct {
	name string
	attr fscore.Attr
}

func infoOf(name string, n *fscore.Node) fs.FileInfo { return &fileInfo{path.Base(name), n.Attr()} }

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Size() int64        { return i.attr.StatSize() }
func (i *fileInfo) Mode() fs.FileMode  { return fileMode(i.attr.Mode) }
func (i *fileInfo) ModTime() time.Time { return i.attr.Mtime.Time() }
func (i *fileInfo) IsDir() bool        { return i.attr.IsDir() }
func (i *fileInfo) String() string     { return fs.FormatFileInfo(i) }

func (i *fileInfo) Sys() any {
	a := &i.attr
	s := &Stat{Ino: a.Ino, Nlink: a.Nlink, UID: a.UID, GID: a.GID, Allocated: a.Allocated, Atime: a.Atime.Time(), Ctime: a.Ctime.Time()}
	if a.Hot {
		s.Placement = Hot
	}
	return s
}

var (
	fileTypes = [16]fs.FileMode{
		fscore.TypeDir >> 12:     fs.ModeDir,
		fscore.TypeSymlink >> 12: fs.ModeSymlink,
		fscore.TypeFIFO >> 12:    fs.ModeNamedPipe,
		fscore.TypeSocket >> 12:  fs.ModeSocket,
		fscore.TypeBlock >> 12:   fs.ModeDevice,
		fscore.TypeChar >> 12:    fs.ModeDevice | fs.ModeCharDevice,
	}
	specialBits = [...]struct {
		unix uint32
		mode fs.FileMode
	}{{fscore.SetUID, fs.ModeSetuid}, {fscore.SetGID, fs.ModeSetgid}, {fscore.Sticky, fs.ModeSticky}}
)

func fileMode(unix uint32) fs.FileMode {
	mode := fileTypes[unix&fscore.TypeMask>>12] | fs.FileMode(unix)&fs.ModePerm
	for _, bit := range specialBits {
		if unix&bit.unix != 0 {
			mode |= bit.mode
		}
	}
	return mode
}

func unixPerm(mode fs.FileMode) uint32 {
	unix := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			unix |= bit.unix
		}
	}
	return unix
}

// Stat describes a file, following symbolic links.
func (fsys *FS) Stat(name string) (fs.FileInfo, error) { return fsys.stat("stat", name, follow) }

// Lstat describes a file or a symbolic link itself. If its directory was used recently, that is one Get.
func (fsys *FS) Lstat(name string) (fs.FileInfo, error) { return fsys.stat("lstat", name, noFollow) }

func (fsys *FS) stat(op, name string, follow bool) (info fs.FileInfo, err error) {
	err = fsys.withNode(name, follow, func(n *fscore.Node) error {
		info = infoOf(name, n)
		return nil
	})
	return info, pathError(op, name, err)
}

// ReadLink returns the target of a symbolic link.
func (fsys *FS) ReadLink(name string) (string, error) {
	var target []byte
	err := fsys.withNode(name, noFollow, func(n *fscore.Node) (err error) {
		target, err = fsys.core.Readlink(n)
		return err
	})
	return string(target), pathError("readlink", name, err)
}
