package fscore

import (
	"cmp"
	"errors"
	"hash/maphash"
	"sync/atomic"
	"syscall"

	"github.com/kvrangedb/kvr/device"
)

// Lookup returns the entry of dir with the given name. It costs one Get, or two for a file that has had several names.
func (fs *FS) Lookup(dir *Node, name string) (*Node, error) {
	if err := cmp.Or(fs.Err(), checkEntry(dir, name)); err != nil {
		return nil, err
	}
	if fs.replica != nil {
		return fs.replica.lookup(dir, name)
	}
	o := fs.begin()
	defer o.end()
	dir.mu.RLock()
	defer dir.mu.RUnlock()
	return o.lookup(dir, name)
}

func checkEntry(dir *Node, name string) error {
	if !dir.isDir() {
		return syscall.ENOTDIR
	}
	return checkName(name)
}

// lookup needs dir's lock, in either mode.
func (o *op) lookup(dir *Node, name string) (*Node, error) {
	if dir.attr.Size == 0 {
		return nil, syscall.ENOENT
	}
	for {
		readAt := o.fs.nodes.clock.Load()
		value, err := o.getEntry(dir, name)
		if err != nil {
			return nil, err
		}
		if n, err := o.nodeOf(dir, name, value, readAt); n != nil || err != nil {
			return n, err
		}
	}
}

// nodeOf returns the node for an entry's value, or nil and no error if the value may be out of date.
func (o *op) nodeOf(dir *Node, name string, value []byte, readAt uint64) (*Node, error) {
	at := entryPlace(dir, name)
	var a Attr
	var err error
	if isLink(value) {
		var t tag
		if t, err = decodeTag(value); err == nil {
			at = place{kind: kindInode}
			a, err = o.sharedRow(t)
		}
	} else {
		a, err = decodeRow(value)
	}
	if err != nil {
		return nil, err
	}
	// An entry that leads back up the tree would make its caller take a lock twice.
	if a.Ino == dir.ino || a.Ino == RootIno || a.Nlink == 0 || a.IsDir() && at.kind != kindEntry {
		return nil, damaged("an entry of directory %d cannot be inode %d", dir.ino, a.Ino)
	}
	return o.fs.install(&a, at, dir, readAt), nil
}

// sharedRow reads a row that is kept under its inode number.
func (o *op) sharedRow(t tag) (Attr, error) {
	value, err := o.get(kindInode, t.ino, "")
	if errors.Is(err, device.ErrNotFound) {
		return Attr{}, damaged("inode %d has no row", t.ino)
	}
	if err != nil {
		return Attr{}, err
	}
	a, err := decodeRow(value)
	if err == nil && a.tag() != t {
		err = damaged("the row of inode %d describes inode %d", t.ino, a.Ino)
	}
	return a, err
}

// A walkCache holds references to recently used directories. Nothing updates it, so a hit must be verified.
type walkCache [1 << 15]atomic.Pointer[Node]

var walkSeed = maphash.MakeSeed()

// Walk is Lookup for callers that resolve whole paths: a directory that was used recently costs no Get.
func (fs *FS) Walk(dir *Node, name string) (*Node, error) {
	if err := fs.Err(); err != nil {
		return nil, err
	}
	if fs.replica != nil {
		return fs.Lookup(dir, name)
	}
	slot := &fs.walked[(maphash.String(walkSeed, name)+dir.ino)%uint64(len(fs.walked))]
	if hint := slot.Load(); hint != nil {
		if n := fs.nodes.find(hint.ino, 1); n != nil {
			n.mu.RLock()
			hit := n.at == entryPlace(dir, name)
			n.mu.RUnlock()
			if hit {
				return n, nil
			}
			fs.Release(n)
		}
	}
	n, err := fs.Lookup(dir, name)
	if err == nil && n.isDir() {
		fs.Retain(n)
		if old := slot.Swap(n); old != nil {
			fs.Release(old)
		}
	}
	return n, err
}

// Readlink returns the target of a symbolic link. The result is the caller's.
func (fs *FS) Readlink(n *Node) ([]byte, error) {
	if n.typ != TypeSymlink {
		return nil, syscall.EINVAL
	}
	if err := fs.Err(); err != nil {
		return nil, err
	}
	if fs.replica != nil {
		return withCurrent(fs.replica, n, func(now *FS, n *Node) ([]byte, error) { return now.Readlink(n) })
	}
	target, err := fs.store.AppendValue(nil, makeKey(kindTarget, n.ino, ""))
	if errors.Is(err, device.ErrNotFound) || err == nil && (len(target) == 0 || len(target) > MaxTarget) {
		return nil, damaged("symbolic link %d has no valid target", n.ino)
	}
	return target, err
}
