package tablefs

import (
	"io/fs"
	"syscall"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

const umask = 0o022

func (fsys *FS) spec(typ uint32, perm fs.FileMode) fscore.Spec {
	return fscore.Spec{Mode: typ | unixPerm(perm)&^umask, UID: fsys.uid, GID: fsys.gid}
}

// atNewName calls add with the directory and the last element of a name that is to be made.
func (fsys *FS) atNewName(name string, add func(dir *fscore.Node, last string) error) error {
	return fsys.inParent(name, func(w *walk, last string) error {
		if last == "." {
			return syscall.EEXIST
		}
		return add(w.dir(), last)
	})
}

func (fsys *FS) create(name string, spec fscore.Spec) error {
	return fsys.atNewName(name, func(dir *fscore.Node, last string) error {
		n, err := fsys.core.Create(dir, last, spec)
		if err == nil {
			fsys.core.Release(n)
		}
		return err
	})
}

// Mkdir makes a directory.
func (fsys *FS) Mkdir(name string, perm fs.FileMode) error {
	return pathError("mkdir", name, fsys.create(name, fsys.spec(fscore.TypeDir, perm&^(fs.ModeSetuid|fs.ModeSetgid))))
}

// MkdirAll makes a directory and any that are missing above it. One that exists already is no error.
func (fsys *FS) MkdirAll(name string, perm fs.FileMode) error {
	if !validName(name) {
		return pathError("mkdir", name, fs.ErrInvalid)
	}
	for end := range len(name) + 1 {
		if end < len(name) && name[end] != '/' {
			continue
		}
		info, err := fsys.Stat(name[:end])
		if err != nil {
			mkdirErr := fsys.Mkdir(name[:end], perm)
			if info, err = fsys.Stat(name[:end]); err != nil && mkdirErr != nil { // another caller may have made it
				return mkdirErr
			}
		}
		if err == nil && !info.IsDir() {
			return pathError("mkdir", name[:end], syscall.ENOTDIR)
		}
	}
	return nil
}

// Symlink makes name a symbolic link to target.
func (fsys *FS) Symlink(target, name string) error {
	spec := fscore.Spec{Mode: fscore.TypeSymlink | 0o777, UID: fsys.uid, GID: fsys.gid, Target: target}
	return linkError("symlink", target, name, fsys.create(name, spec))
}

// Link makes newName a hard link to oldName, which it does not follow.
func (fsys *FS) Link(oldName, newName string) error {
	return linkError("link", oldName, newName, fsys.withNode(oldName, noFollow, func(n *fscore.Node) error {
		return fsys.atNewName(newName, func(dir *fscore.Node, last string) error { return fsys.core.Link(n, dir, last) })
	}))
}

// Rename moves an entry, atomically replacing a file or an empty directory at newName. After a crash, newName never
// lacks what was written to the file before.
func (fsys *FS) Rename(oldName, newName string) error {
	return linkError("rename", oldName, newName, fsys.inParent(oldName, func(from *walk, oldLast string) error {
		return fsys.inParent(newName, func(to *walk, newLast string) error {
			if oldLast == "." || newLast == "." {
				return syscall.EBUSY
			}
			return fsys.core.Rename(from.dir(), oldLast, to.dir(), newLast, fscore.Replace)
		})
	}))
}

// Remove removes a file or an empty directory. A file that is open keeps its contents until it is closed.
func (fsys *FS) Remove(name string) error {
	return pathError("remove", name, fsys.inParent(name, func(w *walk, last string) error { return fsys.remove(w.dir(), last) }))
}

func (fsys *FS) remove(dir *fscore.Node, name string) error {
	err := fsys.core.Unlink(dir, name)
	if is(err, syscall.EISDIR) {
		return fsys.core.Rmdir(dir, name)
	}
	return err
}

// RemoveAll removes an entry and all under it. A name that does not exist is no error.
func (fsys *FS) RemoveAll(name string) error {
	err := fsys.inParent(name, func(w *walk, last string) error { return fsys.removeAll(w.dir(), last) })
	if is(err, syscall.ENOENT) {
		return nil
	}
	return pathError("removeall", name, err)
}

func (fsys *FS) removeAll(parent *fscore.Node, name string) error {
	if err := fsys.remove(parent, name); !is(err, syscall.ENOTEMPTY) {
		return err
	}
	dir, err := fsys.core.Lookup(parent, name)
	if err != nil {
		return err
	}
	defer fsys.core.Release(dir)
	const namesAtOnce = 1024
	var first error
	for from := []byte(nil); ; {
		entries, err := fsys.list(dir, name, from, namesAtOnce)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if err := fsys.removeAll(dir, e.Name()); first == nil && !is(err, syscall.ENOENT) {
				first = err
			}
		}
		if len(entries) < namesAtOnce {
			break
		}
		from = append([]byte(entries[namesAtOnce-1].Name()), 0)
	}
	if first != nil {
		return first
	}
	return fsys.core.Rmdir(parent, name)
}
