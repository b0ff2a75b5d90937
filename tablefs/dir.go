package tablefs

import (
	"cmp"
	"io"
	"io/fs"
	"path"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

type dirEntry struct {
	fsys      *FS
	dir, name string
	typ       fs.FileMode
}

func (e *dirEntry) Name() string               { return e.name }
func (e *dirEntry) IsDir() bool                { return e.typ.IsDir() }
func (e *dirEntry) Type() fs.FileMode          { return e.typ }
func (e *dirEntry) Info() (fs.FileInfo, error) { return e.fsys.Lstat(path.Join(e.dir, e.name)) }
func (e *dirEntry) String() string             { return fs.FormatDirEntry(e) }

// list returns up to limit entries of dir, or with 0 all, starting at the name from.
func (fsys *FS) list(dir *fscore.Node, dirName string, from []byte, limit int) (entries []fs.DirEntry, err error) {
	err = fsys.core.List(dir, fscore.ListOptions{From: from, Expect: limit}, func(e *fscore.Entry) bool {
		entries = append(entries, &dirEntry{fsys, dirName, string(e.Name), fileMode(e.Type)})
		return len(entries) != limit
	})
	return entries, err
}

// ReadDir returns a directory's entries, sorted by name. It reads only the index, and no value; the Info of an entry
// is an Lstat.
func (fsys *FS) ReadDir(name string) (entries []fs.DirEntry, err error) {
	err = fsys.withNode(name, follow, func(dir *fscore.Node) error {
		entries, err = fsys.list(dir, name, nil, 0)
		return err
	})
	return entries, pathError("readdir", name, err)
}

// ReadDirInfo is ReadDir with each entry's attributes, as for "ls -l". It is one scan that fetches values ahead.
// If some entries are damaged, it returns the others and an error.
func (fsys *FS) ReadDirInfo(name string) (infos []fs.FileInfo, err error) {
	var damage error
	err = fsys.withNode(name, follow, func(dir *fscore.Node) error {
		infos, damage = nil, nil // a replica may start again
		return fsys.core.List(dir, fscore.ListOptions{Nodes: true}, func(e *fscore.Entry) bool {
			n, err := e.Node()
			if err != nil {
				damage = cmp.Or(damage, pathError("lstat", path.Join(name, string(e.Name)), err))
				return true
			}
			infos = append(infos, &fileInfo{string(e.Name), n.Attr()})
			fsys.core.Release(n)
			return true
		})
	})
	return infos, cmp.Or(pathError("readdir", name, err), damage)
}

// ReadDir returns the next n entries of a directory in the order of their names, or with n <= 0 all that are left,
// as [fs.ReadDirFile] describes. Entries that are added or removed meanwhile never make it skip or repeat another.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	f.positionMu.Lock()
	defer f.positionMu.Unlock()
	err = f.use("readdir", anyAccess, func() error {
		entries, err = f.fsys.list(f.node, f.name, f.nextName, max(n, 0))
		return err
	})
	if len(entries) > 0 {
		f.nextName = append([]byte(entries[len(entries)-1].Name()), 0)
	} else if err == nil && n > 0 {
		err = io.EOF
	}
	return entries, err
}
