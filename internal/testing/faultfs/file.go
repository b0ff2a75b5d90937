package faultfs

import (
	"bytes"
	"io"
	"syscall"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

type inode struct {
	number  uint64
	cached  []byte // what reads show
	durable []byte // what the medium holds
	// What the next sync will write. After a failed sync, this no longer turns durable into cached.
	unsynced []change
}

func (node *inode) info() vfs.Info {
	return vfs.Info{Size: int64(len(node.cached)), Regular: true, Links: 1, Inode: node.number}
}

// change is a write at an offset, or a truncation to it.
type change struct {
	offset   int
	data     []byte
	truncate bool
}

func (c change) end() int { return c.offset + len(c.data) }

func (c change) apply(contents []byte) []byte {
	contents = extend(contents, c.end())
	if c.truncate {
		return contents[:c.offset]
	}
	copy(contents[c.offset:], c.data)
	return contents
}

func extend(contents []byte, size int) []byte {
	return append(contents, make([]byte, max(0, size-len(contents)))...)
}

// writeSome sends any part of a file's unsynced writes to the medium, and forgets the rest. Only a power cut can
// lose changes of size.
func (d *Disk) writeSome(node *inode, powerCut bool) {
	chance := d.survival()
	for _, c := range node.unsynced {
		if !powerCut || d.rand.IntN(4) == 0 {
			node.durable = extend(node.durable, c.end())
		}
		switch {
		case d.rand.Float64() < chance || c.truncate && !powerCut:
			node.durable = c.apply(node.durable)
		case len(c.data) > 0 && d.rand.IntN(2) == 0:
			from := d.rand.IntN(len(c.data)) * d.rand.IntN(2)
			to := from + d.rand.IntN(len(c.data)-from+1)
			node.durable = change{offset: c.offset + from, data: c.data[from:to]}.apply(node.durable)
		}
	}
	node.unsynced = nil
}

type file struct {
	handle
	name     string
	inode    *inode
	writable bool
}

func (f file) ReadAt(b []byte, offset int64) (n int, err error) {
	err = f.whole(Read, f.name, func() error {
		rest := f.inode.cached[min(int(offset), len(f.inode.cached)):]
		for at := int(offset) &^ (pageSize - 1); at < int(offset)+min(len(b), len(rest)); at += pageSize {
			if f.disk.fails(f.inode, at) {
				return syscall.EIO
			}
		}
		if n = copy(b, rest); n < len(b) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f file) WriteAt(b []byte, offset int64) (int, error) {
	n := len(b)
	err := f.call(Write, f.name, func(fault error) error {
		if f.disk.needsBadPage(f.inode, int(offset), int(offset)+n) {
			n = 0
			return syscall.EIO
		}
		if fault != nil {
			n = f.disk.rand.IntN(len(b) + 1)
		}
		if growth := offset + int64(n-len(f.inode.cached)); growth > 0 {
			if excess := growth - max(0, f.disk.size-f.disk.used()); excess > 0 {
				n, fault = max(0, n-int(excess)), syscall.ENOSPC
			}
		}
		if n == 0 {
			return fault
		}
		if err := f.change(change{offset: int(offset), data: bytes.Clone(b[:n])}); err != nil {
			return err
		}
		return fault
	})
	return n, err
}

func (f file) Truncate(size int64) error {
	return f.whole(Write, f.name, func() error { return f.change(change{offset: int(size), truncate: true}) })
}

func (f file) change(c change) error {
	if !f.writable {
		return syscall.EBADF
	}
	f.inode.cached, f.inode.unsynced = c.apply(f.inode.cached), append(f.inode.unsynced, c)
	f.disk.show(f.inode, c.offset)
	return nil
}

func (f file) Sync() error {
	return f.call(SyncFile, f.name, func(fault error) error {
		if fault != nil {
			f.disk.writeSome(f.inode, false)
			return fault
		}
		for _, c := range f.inode.unsynced {
			f.inode.durable = c.apply(f.inode.durable)
		}
		f.inode.unsynced = nil
		return nil
	})
}

// StartWriteback does nothing, since a power cut may keep any write as it is.
func (file) StartWriteback(int64) {}
