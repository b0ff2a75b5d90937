package fscore

import "syscall"

// Unlink removes a name that is not a directory's. A file that is in use keeps its contents until it is released.
func (fs *FS) Unlink(dir *Node, name string) error { return fs.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (fs *FS) Rmdir(dir *Node, name string) error { return fs.remove(dir, name, true) }

func (fs *FS) remove(dir *Node, name string, wantDir bool) error {
	if err := checkEntry(dir, name); err != nil {
		return err
	}
	return fs.mutate(func(o *op) error {
		dir.mu.Lock()
		defer dir.mu.Unlock()
		n, err := o.lookup(dir, name)
		if err != nil {
			return err
		}
		defer fs.Release(n)
		n.mu.Lock()
		defer n.mu.Unlock()
		if err := checkRemovable(n, wantDir); err != nil {
			return err
		}
		at, parent := now(), dir.attr
		parent.countEntry(-1, wantDir, at)
		o.deleteAt(entryPlace(dir, name), n.ino)
		loss := o.stageNameLoss(n, at)
		o.putRow(dir.at, &parent)
		if err := o.applyCounted(dir.ino, loss.inodeDelta()); err != nil {
			return err
		}
		dir.setAttr(&parent)
		loss.commit(fs, n)
		return nil
	})
}

func checkRemovable(n *Node, wantDir bool) error {
	switch {
	case wantDir && !n.isDir():
		return syscall.ENOTDIR
	case !wantDir && n.isDir():
		return syscall.EISDIR
	case wantDir && n.attr.Size > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

// A nameLoss is the state of an inode after one of its names is removed.
type nameLoss struct {
	attr Attr
	at   place
}

// stageNameLoss stages all that follows for n, which is locked, except the change to the entry itself. An inode's last
// name leaves an orphan, which is freed when its last reference goes. A directory has no contents to keep.
func (o *op) stageNameLoss(n *Node, at Time) nameLoss {
	loss := nameLoss{n.attr, n.at}
	loss.attr.Ctime = at
	switch {
	case n.isDir():
		o.deleteXattrs(&n.attr)
		loss.attr.Nlink, loss.attr.hasXattrs, loss.at = 0, false, place{kind: nowhere}
	case n.at.kind == kindInode && n.attr.Nlink > 1:
		loss.attr.Nlink--
	default:
		if n.at.kind == kindInode {
			o.deleteAt(n.at, n.ino)
		}
		loss.attr.Nlink, loss.at = 0, place{kind: kindOrphan}
	}
	row := loss.attr
	row.Size = n.storedSize()
	o.putRow(loss.at, &row)
	return loss
}

func (l *nameLoss) inodeDelta() int64 {
	if l.at.kind == nowhere {
		return -1
	}
	return 0
}

func (l *nameLoss) commit(fs *FS, n *Node) {
	n.setAttr(&l.attr)
	n.at = l.at
	if l.at.kind == kindOrphan {
		fs.garbage.lastRemoved.Store(n.ino)
	}
}
