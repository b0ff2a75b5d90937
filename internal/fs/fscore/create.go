package fscore

import (
	"math"
	"strings"
	"syscall"
)

// Spec describes a new inode.
type Spec struct {
	// Mode holds the type and the permissions.
	Mode     uint32
	UID, GID uint32
	// Rdev is a device's number, and Target a symbolic link's.
	Rdev   uint32
	Target string
	// Hot marks the entry hot even if its directory is not.
	Hot bool
}

func (s *Spec) check() error {
	switch typ := s.Mode & TypeMask; {
	case !validType(typ) || strings.IndexByte(s.Target, 0) >= 0:
		return syscall.EINVAL
	case typ == TypeSymlink && s.Target == "":
		return syscall.ENOENT
	case len(s.Target) > MaxTarget:
		return syscall.ENAMETOOLONG
	}
	return nil
}

// newAttr numbers a new inode of dir, whose lock the caller holds.
func (fs *FS) newAttr(dir *Node, s *Spec, at Time) Attr {
	a := Attr{
		Ino: fs.counters.lastIno.Add(1), Mode: s.Mode & (TypeMask | PermMask), Nlink: 1, UID: s.UID, GID: s.GID,
		Atime: at, Mtime: at, Ctime: at, Hot: s.Hot || dir.attr.Hot,
	}
	switch a.Type() {
	case TypeDir:
		a.Nlink = 2
		a.Mode |= dir.attr.Mode & SetGID
	case TypeSymlink:
		a.Size = int64(len(s.Target))
	case TypeChar, TypeBlock:
		a.Rdev = s.Rdev
	}
	if dir.attr.Mode&SetGID != 0 {
		a.GID = dir.attr.GID
	}
	return a
}

// neverStale is the reading time of a row that was just made.
const neverStale = math.MaxUint64

// checkVacant returns nil if name can be added to dir, whose lock the caller holds.
func (o *op) checkVacant(dir *Node, name string) error {
	if dir.attr.Nlink == 0 {
		return syscall.ENOENT
	}
	if dir.attr.Size == 0 {
		return nil
	}
	switch _, err := o.getEntry(dir, name); err {
	case nil:
		return syscall.EEXIST
	case syscall.ENOENT: //nolint:errorlint // getEntry returns it bare
		return nil
	default:
		return err
	}
}

// countEntry accounts in a directory's attributes for an entry that came (1) or went (-1).
func (a *Attr) countEntry(delta int, isDir bool, at Time) {
	a.Size = max(a.Size+int64(delta), 0)
	if isDir {
		a.Nlink = uint32(max(int64(a.Nlink)+int64(delta), 2))
	}
	a.Mtime, a.Ctime = at, at
}

// Create makes a file, a directory, a symbolic link or a special file. It fails with EEXIST if the name is taken.
func (fs *FS) Create(dir *Node, name string, spec Spec) (n *Node, err error) {
	if err := checkEntry(dir, name); err != nil {
		return nil, err
	}
	if err := spec.check(); err != nil {
		return nil, err
	}
	err = fs.mutate(func(o *op) error {
		dir.mu.Lock()
		defer dir.mu.Unlock()
		if err := o.checkVacant(dir, name); err != nil {
			return err
		}
		a, parent := fs.newAttr(dir, &spec, now()), dir.attr
		parent.countEntry(1, a.IsDir(), a.Ctime)
		o.putNewRow(entryPlace(dir, name), &a)
		o.putRow(dir.at, &parent)
		if a.Type() == TypeSymlink {
			o.putBeside(kindTarget, a.Ino, "", []byte(spec.Target))
		}
		if err := o.applyCounted(dir.ino, 1); err != nil {
			return err
		}
		dir.setAttr(&parent)
		n = fs.install(&a, entryPlace(dir, name), dir, neverStale)
		return nil
	})
	return n, err
}

// CreateUnnamed makes a regular file with no name, as O_TMPFILE does. Link can give it one.
func (fs *FS) CreateUnnamed(dir *Node, spec Spec) (n *Node, err error) {
	spec.Mode = TypeRegular | spec.Mode&PermMask
	err = fs.mutate(func(o *op) error {
		dir.mu.RLock()
		a := fs.newAttr(dir, &spec, now())
		dir.mu.RUnlock()
		a.Nlink = 0
		o.putNewRow(place{kind: kindOrphan}, &a)
		if err := o.applyCounted(dir.ino, 1); err != nil {
			return err
		}
		n = fs.install(&a, place{kind: kindOrphan}, dir, neverStale)
		return nil
	})
	return n, err
}

// Link gives n another name. Its row moves under its inode number, and stays there.
func (fs *FS) Link(n, dir *Node, name string) error {
	if err := checkEntry(dir, name); err != nil {
		return err
	}
	return fs.mutate(func(o *op) error {
		dir.mu.Lock()
		defer dir.mu.Unlock()
		if err := o.checkVacant(dir, name); err != nil {
			return err
		}
		if n.isDir() {
			return syscall.EPERM
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.at.kind == nowhere {
			return syscall.ENOENT
		}
		if n.attr.Nlink >= MaxLinks {
			return syscall.EMLINK
		}
		if err := fs.flush(n); err != nil {
			return err
		}
		a, parent, shared := n.attr, dir.attr, place{kind: kindInode}
		a.Nlink++
		a.Ctime = now()
		parent.countEntry(1, false, a.Ctime)
		switch n.at.kind {
		case kindEntry:
			o.putLink(n.at, &a)
		case kindOrphan:
			o.deleteAt(n.at, n.ino)
		}
		o.putRow(shared, &a)
		o.putLink(entryPlace(dir, name), &a)
		o.putRow(dir.at, &parent)
		if err := o.apply(); err != nil {
			return err
		}
		dir.setAttr(&parent)
		n.setAttr(&a)
		n.at = shared
		return nil
	})
}
