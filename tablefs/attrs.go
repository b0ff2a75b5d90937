package tablefs

import (
	"io/fs"
	"math"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

func (fsys *FS) change(op, name string, follow bool, c fscore.Change) error {
	return pathError(op, name, fsys.withNode(name, follow, func(n *fscore.Node) error {
		_, err := fsys.core.SetAttr(n, c)
		return err
	}))
}

// Chmod sets a file's permissions and its setuid, setgid and sticky bits.
func (fsys *FS) Chmod(name string, mode fs.FileMode) error {
	return fsys.change("chmod", name, follow, fscore.Change{Fields: fscore.FieldMode, Mode: unixPerm(mode)})
}

// Chown sets a file's owner and group, each unless it is -1, and clears its setuid bit as chown(2) does.
func (fsys *FS) Chown(name string, uid, gid int) error {
	return fsys.chown("chown", name, follow, int64(uid), int64(gid))
}

// Lchown is Chown of a symbolic link itself.
func (fsys *FS) Lchown(name string, uid, gid int) error {
	return fsys.chown("lchown", name, noFollow, int64(uid), int64(gid))
}

func (fsys *FS) chown(op, name string, follow bool, uid, gid int64) error {
	if min(uid, gid) < -1 || max(uid, gid) >= math.MaxUint32 {
		return pathError(op, name, syscall.EINVAL)
	}
	c := fscore.Change{Fields: fscore.DropPrivileges, UID: uint32(uid), GID: uint32(gid)}
	if uid != -1 {
		c.Fields |= fscore.FieldUID
	}
	if gid != -1 {
		c.Fields |= fscore.FieldGID
	}
	return fsys.change(op, name, follow, c)
}

// Chtimes sets a file's access and modification times, each unless it is the zero time.
func (fsys *FS) Chtimes(name string, atime, mtime time.Time) error {
	c := fscore.Change{Atime: fscore.TimeOf(atime), Mtime: fscore.TimeOf(mtime)}
	if !atime.IsZero() {
		c.Fields |= fscore.FieldAtime
	}
	if !mtime.IsZero() {
		c.Fields |= fscore.FieldMtime
	}
	return fsys.change("chtimes", name, follow, c)
}

// Truncate sets a file's size. What it adds is a hole.
func (fsys *FS) Truncate(name string, size int64) error {
	return fsys.change("truncate", name, follow, fscore.Change{Fields: fscore.FieldSize, Size: size})
}

// Mark sets the placement of an entry, which it does not follow. Entries that are made in a hot directory start hot,
// also through a mount, where the extended attribute "tablefs.placement" does the same as Mark.
func (fsys *FS) Mark(name string, p Placement) error {
	if p != Hot && p != Cold {
		return pathError("mark", name, syscall.EINVAL)
	}
	return fsys.change("mark", name, noFollow, fscore.Change{Fields: fscore.FieldHot, Hot: p == Hot})
}
