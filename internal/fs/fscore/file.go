package fscore

import (
	"cmp"
	"errors"
	"io"
	"syscall"

	"github.com/kvrangedb/kvr/rask"
)

const (
	// directWrite is the size from which a write gains nothing by waiting in the buffer.
	directWrite = 256 << 10
	// maxFileBuffer bounds one file's buffer, and so the time for which storing it holds the file's lock.
	maxFileBuffer = 8 << 20
	// appendRun is how much a file that only grows keeps waiting. More would make no longer extents, and would take
	// fresh memory, here and in the batch, where this much stays in the processor's cache.
	appendRun = 1 << 20
	// MaxWrite is the most that one Write, Append or Insert takes.
	MaxWrite = 64 << 20
)

func checkRegular(n *Node) error {
	switch n.typ {
	case TypeRegular:
		return nil
	case TypeDir:
		return syscall.EISDIR
	}
	return syscall.EINVAL
}

func checkRange(off, n int64) error {
	switch {
	case off < 0 || n < 0:
		return syscall.EINVAL
	case n > MaxFileSize-off:
		return syscall.EFBIG
	}
	return nil
}

// Read fills p from off, and returns a short count only at the end of the file.
func (fs *FS) Read(n *Node, p []byte, off int64) (int, error) {
	if err := cmp.Or(fs.Err(), checkRegular(n), checkRange(min(off, 0), 0)); err != nil {
		return 0, err
	}
	if fs.replica != nil {
		return withCurrent(fs.replica, n, func(now *FS, n *Node) (int, error) { return now.Read(n, p, off) })
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if off >= n.attr.Size || len(p) == 0 {
		return 0, nil
	}
	p = p[:min(int64(len(p)), n.attr.Size-off)]
	wanted := rask.Range{Start: uint64(off), End: uint64(off) + uint64(len(p))}
	b := n.buffer()
	if b == nil || !b.covers(wanted) {
		stored := min(max(n.storedSize()-off, 0), int64(len(p)))
		if stored > 0 {
			if got, err := fs.spaceOf(n).ReadAt(p[:stored], off); int64(got) < stored {
				if errors.Is(err, io.EOF) {
					err = damaged("the contents of inode %d are shorter than its size", n.ino)
				}
				return 0, err
			}
		}
		clear(p[stored:])
	}
	if b != nil {
		b.overlay(p, wanted)
	}
	return len(p), nil
}

// Write writes all of p at off, or none of it.
func (fs *FS) Write(n *Node, p []byte, off int64) error {
	if off < 0 {
		return syscall.EINVAL
	}
	_, err := fs.write(n, p, off)
	return err
}

// Append is Write at the end of the file. It returns where p ends.
func (fs *FS) Append(n *Node, p []byte) (int64, error) { return fs.write(n, p, atEnd) }

const atEnd = -1

func (fs *FS) write(n *Node, p []byte, off int64) (end int64, err error) {
	if err := checkRegular(n); err != nil {
		return 0, err
	}
	if len(p) > MaxWrite {
		return 0, syscall.EFBIG
	}
	// Writes that were accepted earlier have the first claim on the last free space.
	if buffered := fs.dirty.bytes.Load(); buffered > 0 && !fs.hasRoomBeside(buffered, int64(len(p))) {
		fs.freeGarbage()
	}
	err = fs.mutate(func(o *op) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		start := off
		if off == atEnd {
			start = n.attr.Size
		}
		end = start + int64(len(p))
		if err := checkRange(start, int64(len(p))); err != nil || len(p) == 0 {
			return err
		}
		at := now()
		if buffered, err := fs.bufferWrite(n, p, start); buffered || err != nil {
			if buffered {
				n.attr.Size, n.attr.Mtime, n.attr.Ctime = max(n.attr.Size, end), at, at
				fs.noteChange()
			}
			return err
		}
		a := n.attr
		a.Mtime, a.Ctime = at, at
		return o.commitFile(n, &a, edit{kind: editWrite, off: start, data: p})
	})
	return end, err
}

// bufferWrite adds a write to the buffer of n, which is locked, unless it is better stored at once.
func (fs *FS) bufferWrite(n *Node, p []byte, off int64) (bool, error) {
	b := n.buffer()
	cost := b.cost(len(p))
	if b != nil && off == n.attr.Size && b.endsRun(off, len(p)) {
		return false, nil
	}
	if len(p) >= directWrite || cost > fs.opts.WriteBuffer || b != nil && b.charged+cost > maxFileBuffer || !fs.reserveBuffer(cost) {
		return false, nil
	}
	var err error
	if b == nil {
		err = fs.startBuffer(n)
	} else {
		err = fs.Err() // Close has yet to take this file's lock
	}
	if err != nil {
		fs.releaseBuffer(cost)
		return false, err
	}
	n.buffer().write(p, off)
	return true, nil
}

// Insert puts p at off, which is at most the size, and shifts what follows.
func (fs *FS) Insert(n *Node, p []byte, off int64) error {
	if len(p) > MaxWrite {
		return syscall.EFBIG
	}
	return fs.editFile(n, edit{kind: editInsert, off: off, n: int64(len(p)), data: p})
}

// InsertHole is Insert of length zeros that take no room.
func (fs *FS) InsertHole(n *Node, off, length int64) error {
	return fs.editFile(n, edit{kind: editSpread, off: off, n: length})
}

// Collapse removes length bytes at off, all within the file, and shifts what follows.
func (fs *FS) Collapse(n *Node, off, length int64) error {
	return fs.editFile(n, edit{kind: editCollapse, off: off, n: length})
}

// PunchHole zeroes length bytes at off and frees their room. With grow, the file is extended to hold them.
func (fs *FS) PunchHole(n *Node, off, length int64, grow bool) error {
	if grow {
		return fs.editFile(n, edit{kind: editZero, off: off, n: length})
	}
	return fs.editFile(n, edit{kind: editPunch, off: off, n: length})
}

// Allocate fails with ENOSPC unless length bytes would fit now. It reserves nothing, since an overwrite needs new
// room as well. With grow, the file is extended to hold the range.
func (fs *FS) Allocate(n *Node, off, length int64, grow bool) error {
	if err := cmp.Or(checkRegular(n), checkRange(off, length), fs.writable()); err != nil {
		return err
	}
	if err := fs.makeRoom(length - n.Attr().Allocated); err != nil || !grow {
		return err
	}
	return fs.editFile(n, edit{kind: editZero, off: off + length})
}

func (fs *FS) editFile(n *Node, e edit) error {
	if err := cmp.Or(checkRegular(n), checkRange(e.off, e.n)); err != nil {
		return err
	}
	return fs.mutate(func(o *op) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		a := n.attr
		inserts := e.kind == editInsert || e.kind == editSpread
		switch {
		case inserts && e.off > a.Size, e.kind == editCollapse && e.off+e.n > a.Size:
			return syscall.EINVAL
		case inserts && e.n > MaxFileSize-a.Size:
			return syscall.EFBIG
		case e.n == 0 && (e.kind != editZero || e.off <= a.Size):
			return nil
		}
		a.Mtime = now()
		a.Ctime = a.Mtime
		return o.commitFile(n, &a, e)
	})
}

// Seek returns the first offset at or after off that is in a hole, or with hole false in data. The end of the file
// counts as a hole. It fails with ENXIO if there is none.
func (fs *FS) Seek(n *Node, off int64, hole bool) (int64, error) {
	if err := cmp.Or(fs.Err(), checkRegular(n)); err != nil {
		return 0, err
	}
	if fs.replica != nil {
		return withCurrent(fs.replica, n, func(now *FS, n *Node) (int64, error) { return now.Seek(n, off, hole) })
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if off < 0 || off >= n.attr.Size {
		return 0, syscall.ENXIO
	}
	if err := fs.flush(n); err != nil {
		return 0, err
	}
	var err error
	if space := fs.spaceOf(n); hole {
		off, err = space.NextHole(off)
	} else {
		off, err = space.NextData(off)
	}
	if errors.Is(err, io.EOF) {
		return 0, syscall.ENXIO
	}
	return off, err
}
