package fscore

import (
	"cmp"
	"errors"
	"syscall"
)

// RenameMode says what Rename does with an entry that has the new name.
type RenameMode uint8

// The modes of renameat2.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// errNeedsTreeLock restarts a rename that turned out to involve two directories.
var errNeedsTreeLock = errors.New("the rename needs the tree lock")

// A rename is one call of Rename.
type rename struct {
	*op
	from, to         *Node // the directories
	oldName, newName string
	mode             RenameMode
	treeLocked       bool
	src, dst         *Node // dst may be nil
	reparented       []uint64
}

// Rename moves an entry, atomically. The file's buffered writes are stored first, so that a crash never leaves the
// new name on an empty file.
func (fs *FS) Rename(from *Node, oldName string, to *Node, newName string, mode RenameMode) error {
	_, err := fs.Move(from, oldName, to, newName, mode)
	return err
}

// Move is Rename, and returns the inode numbers of the directories that got another parent.
func (fs *FS) Move(from *Node, oldName string, to *Node, newName string, mode RenameMode) (reparented []uint64, err error) {
	if err := cmp.Or(checkEntry(from, oldName), checkEntry(to, newName)); err != nil {
		return nil, err
	}
	fs.reapEarly()
	err = fs.mutate(func(o *op) error {
		r := rename{op: o, from: from, to: to, oldName: oldName, newName: newName, mode: mode}
		if from == to {
			if err := r.run(); !errors.Is(err, errNeedsTreeLock) {
				return err
			}
		}
		fs.renameMu.Lock()
		defer fs.renameMu.Unlock()
		r.treeLocked = true
		err := r.run()
		reparented = r.reparented
		return err
	})
	return reparented, err
}

// contains reports whether dir is n or lies under it. It needs FS.renameMu.
func (n *Node) contains(dir *Node) bool {
	for dir != nil && dir != n {
		dir = dir.up
	}
	return dir != nil
}

func lockPair(first, second *Node) {
	first.mu.Lock()
	if second != nil && second != first {
		second.mu.Lock()
	}
}

func unlockPair(a, b *Node) {
	a.mu.Unlock()
	if b != nil && b != a {
		b.mu.Unlock()
	}
}

func (r *rename) run() (err error) {
	if r.from != r.to && r.to.contains(r.from) {
		lockPair(r.to, r.from)
	} else {
		lockPair(r.from, r.to)
	}
	defer unlockPair(r.from, r.to)

	if r.src, err = r.lookup(r.from, r.oldName); err != nil {
		return err
	}
	defer r.fs.Release(r.src)
	switch r.dst, err = r.lookup(r.to, r.newName); {
	case err == nil:
		defer r.fs.Release(r.dst)
	case err != syscall.ENOENT || r.mode == Exchange || r.to.attr.Nlink == 0: //nolint:errorlint // lookup returns it bare
		return err
	}
	if err := r.checkShape(); err != nil || r.src == r.dst {
		return err
	}

	if r.dst != nil && childLocksFirst(r.dst, r.src) {
		lockPair(r.dst, r.src)
	} else {
		lockPair(r.src, r.dst)
	}
	defer unlockPair(r.src, r.dst)
	return r.commit()
}

func childLocksFirst(a, b *Node) bool {
	if a.isDir() != b.isDir() {
		return a.isDir()
	}
	return a.ino < b.ino
}

// checkShape refuses what would make a cycle. After it, neither child is one of the locked directories or above them.
func (r *rename) checkShape() error {
	switch {
	case r.dst != nil && r.mode == NoReplace:
		return syscall.EEXIST
	case r.from == r.to:
		if !r.treeLocked && r.dst != nil && r.src.isDir() && r.dst.isDir() {
			return errNeedsTreeLock
		}
	case r.src.contains(r.to):
		return syscall.EINVAL
	case r.dst != nil && r.dst.contains(r.from):
		if r.mode == Exchange {
			return syscall.EINVAL
		}
		return syscall.ENOTEMPTY
	}
	return nil
}

func (r *rename) commit() error {
	replaces := r.dst != nil && r.mode != Exchange
	if replaces {
		if err := checkRemovable(r.dst, r.src.isDir()); err != nil {
			return err
		}
	}
	if err := r.fs.flush(r.src); err != nil {
		return err
	}
	at := now()
	fromAttr, otherAttr := r.from.attr, r.to.attr
	toAttr := &otherAttr
	if r.from == r.to {
		toAttr = &fromAttr
	}
	oldPlace, newPlace := entryPlace(r.from, r.oldName), entryPlace(r.to, r.newName)
	fromAttr.countEntry(-1, r.src.isDir(), at)
	toAttr.countEntry(1, r.src.isDir(), at)
	if r.dst != nil {
		toAttr.countEntry(-1, r.dst.isDir(), at)
	}

	var loss nameLoss
	var inodeDelta int64
	if r.mode == Exchange {
		if err := r.fs.flush(r.dst); err != nil {
			return err
		}
		fromAttr.countEntry(1, r.dst.isDir(), at)
		r.stageMove(r.dst, oldPlace, at)
	} else {
		r.deleteAt(oldPlace, r.src.ino)
	}
	if replaces {
		var err error
		if loss, err = r.stageNameLoss(r.dst, at); err != nil {
			return err
		}
		inodeDelta = loss.inodeDelta()
	}
	r.stageMove(r.src, newPlace, at)
	r.putRow(r.from.at, &fromAttr)
	if r.from != r.to {
		r.putRow(r.to.at, toAttr)
	}
	if err := r.applyCounted(r.to.ino, inodeDelta); err != nil {
		return err
	}

	r.from.setAttr(&fromAttr)
	r.to.setAttr(toAttr)
	r.moved(r.src, r.to, newPlace, at)
	if replaces {
		loss.commit(r.fs, r.dst)
	} else if r.dst != nil {
		r.moved(r.dst, r.from, oldPlace, at)
	}
	return nil
}

func (r *rename) stageMove(n *Node, to place, at Time) {
	a := n.attr
	a.Ctime = at
	if n.at.kind == kindInode {
		r.putLink(to, &a)
		to = n.at
	}
	r.putRow(to, &a)
}

func (r *rename) moved(n, dir *Node, to place, at Time) {
	n.attr.Ctime, n.changed = at, true
	if n.at.kind == kindEntry {
		n.at = to
	}
	if n.isDir() && n.up != dir {
		r.fs.Retain(dir)
		r.fs.Release(n.up)
		n.up = dir
		r.reparented = append(r.reparented, n.ino)
	}
}
