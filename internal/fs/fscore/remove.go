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
	fs.reapEarly()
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
		loss, err := o.stageNameLoss(n, at)
		if err != nil {
			return err
		}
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

// stageNameLoss stages all that follows for n, except the change to the entry itself. The caller holds the locks of n and
// of the entry's directory, and one reference.
//
// An inode goes with its last name, unless it is in use: it is then an orphan, which is freed when its last reference
// goes. A directory has no contents to keep.
func (o *op) stageNameLoss(n *Node, at Time) (nameLoss, error) {
	loss := nameLoss{n.attr, n.at}
	loss.attr.Ctime = at
	row := loss.attr
	row.Size = n.storedSize()
	if n.at.kind == kindInode {
		if n.attr.Nlink > 1 {
			loss.attr.Nlink--
			row.Nlink--
			o.putRow(n.at, &row)
			return loss, nil
		}
		o.deleteAt(n.at, n.ino)
	}
	loss.attr.Nlink, row.Nlink = 0, 0
	// No other reference can appear meanwhile, since the only way to one is through the locked directory.
	if n.isDir() || o.fs.nodes.refs(n) == 1 {
		loss.attr.hasXattrs, loss.at = false, place{kind: nowhere}
		return loss, o.deleteBelongings(&row)
	}
	loss.at = place{kind: kindOrphan}
	o.putNewRow(loss.at, &row)
	return loss, nil
}

// deleteBelongings stages the removal of an inode's contents, target and extended attributes. It reads nothing.
func (o *op) deleteBelongings(a *Attr) error {
	o.deleteXattrs(a)
	if a.Type() == TypeSymlink || a.Type() == unknownType {
		o.batch.Delete(o.keyOf(kindTarget, a.Ino, ""))
	}
	if hasContents := a.Type() == TypeRegular && a.Size != 0 || a.Type() == unknownType; !hasContents {
		return nil
	}
	tx := o.fs.openSpace(a.Ino, a.Size).Begin()
	defer tx.Abort() // the space is not used again, whatever becomes of the batch
	if err := tx.Truncate(0); err != nil {
		return err
	}
	_, err := tx.Stage(o.batch)
	return err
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
