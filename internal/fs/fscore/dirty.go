package fscore

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/flex"
)

// unstored is a file's business with the store that is not finished. Most nodes have none.
type unstored struct {
	buffer *writeBuffer
	// lost is why buffered writes were dropped. The next Fsync reports it.
	lost error
	// reclaiming is the file's space while the background uses it without the file's lock.
	reclaiming *flex.Space
}

func (n *Node) ensureUnstored() *unstored {
	if n.unstored == nil {
		n.unstored = new(unstored)
	}
	return n.unstored
}

func (n *Node) trimUnstored() {
	if u := n.unstored; u.buffer == nil && u.lost == nil && u.reclaiming == nil {
		n.unstored = nil
	}
}

func (n *Node) buffer() *writeBuffer {
	if n.unstored == nil {
		return nil
	}
	return n.unstored.buffer
}

func (n *Node) storedSize() int64 {
	if b := n.buffer(); b != nil {
		return b.storedSize
	}
	return n.attr.Size
}

// dirtySet is the files that have a write buffer. It holds a reference to each.
type dirtySet struct {
	bytes   atomic.Int64 // what their buffers are charged
	filling signal

	mu    sync.Mutex
	nodes map[*Node]struct{}
}

// roomMargin is the free space below which writes are not buffered, so that the write itself reports a full device.
const roomMargin = 8 << 20

// reserveBuffer charges cost to the write buffer, if both it and the store have room.
func (fs *FS) reserveBuffer(cost int64) bool {
	total := fs.dirty.bytes.Add(cost)
	if total > fs.opts.WriteBuffer/2 {
		fs.dirty.filling.raise()
	}
	if total > fs.opts.WriteBuffer || !fs.hasRoomBeside(total, 0) {
		fs.dirty.bytes.Add(-cost)
		return false
	}
	fs.memory.Charge(memory.Buffers, cost)
	return true
}

func (fs *FS) releaseBuffer(cost int64) {
	fs.dirty.bytes.Add(-cost)
	fs.memory.Release(memory.Buffers, cost)
}

// hasRoomBeside reports whether the store can take n more bytes and then, with plenty to spare, what is buffered.
func (fs *FS) hasRoomBeside(buffered, n int64) bool {
	s, err := fs.space()
	return err == nil && s.Available >= n+2*buffered+roomMargin
}

// startBuffer gives n, which is locked, a write buffer.
func (fs *FS) startBuffer(n *Node) error {
	fs.dirty.mu.Lock()
	defer fs.dirty.mu.Unlock()
	if err := fs.Err(); err != nil {
		return err
	}
	fs.Retain(n)
	fs.dirty.nodes[n] = struct{}{}
	n.ensureUnstored().buffer = newWriteBuffer(n.attr.Size)
	return nil
}

// endBuffer drops n's write buffer. The caller holds n's lock and a reference of its own.
func (fs *FS) endBuffer(n *Node) {
	b := n.unstored.buffer
	n.unstored.buffer = nil
	n.trimUnstored()
	fs.releaseBuffer(b.charged)
	b.recycle()
	fs.dirty.mu.Lock()
	delete(fs.dirty.nodes, n)
	fs.dirty.mu.Unlock()
	fs.Release(n)
}

// flush stores the buffered writes of n, which is locked. After a failure they stay, unless the file is so damaged
// that they never can be stored.
func (fs *FS) flush(n *Node) error {
	b := n.buffer()
	if b == nil {
		return nil
	}
	o := fs.begin()
	defer o.end()
	a := n.attr
	err := o.commitFile(n, &a, edit{})
	if errors.Is(err, device.ErrCorrupt) {
		fs.log.Error("dropping writes to a damaged file", "inode", n.ino, "name", n.at.name, "cause", err)
		n.attr.Size, n.unstored.lost = b.storedSize, err
		fs.endBuffer(n)
	}
	return err
}

// flushAll stores all buffered writes, and returns the first failure. The caller holds no node's lock.
func (fs *FS) flushAll() error {
	fs.dirty.mu.Lock()
	nodes := make([]*Node, 0, len(fs.dirty.nodes))
	for n := range fs.dirty.nodes {
		fs.Retain(n)
		nodes = append(nodes, n)
	}
	fs.dirty.mu.Unlock()
	slices.SortFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.ino, b.ino) })

	var first error
	for _, n := range nodes {
		n.mu.Lock()
		const ours = 2 // this loop's reference, and the set's
		if b := n.buffer(); b != nil && n.attr.Nlink == 0 && fs.nodes.refs(n) == ours {
			n.attr.Size = b.storedSize // nobody can read these writes any more
			fs.endBuffer(n)
		}
		first = cmp.Or(first, fs.flush(n))
		n.mu.Unlock()
		fs.Release(n)
	}
	return first
}

// Fsync makes n's writes durable, and with them every change of names and attributes so far.
func (fs *FS) Fsync(n *Node) error {
	if fs.opts.ReadOnly {
		return fs.Err()
	}
	err := fs.mutate(func(*op) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		err := fs.flush(n)
		if u := n.unstored; u != nil && u.lost != nil {
			err, u.lost = u.lost, nil
			n.trimUnstored()
		}
		return err
	})
	if err != nil {
		return err
	}
	return fs.store.Sync()
}
