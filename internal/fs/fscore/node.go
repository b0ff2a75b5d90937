package fscore

import (
	"cmp"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/fs/pagecache"
)

// Node is an inode in use. Each call that returns one gives the caller a reference, to give back with [FS.Release].
// A file without a name keeps its contents until then.
type Node struct {
	ino uint64
	typ uint32
	// noCapabilities saves each write a look for CapabilityXattr. It is set under mu, in either mode.
	noCapabilities atomic.Bool
	// Cache is for the FUSE adapter.
	Cache pagecache.File

	refs int64 // guarded by the table's shard

	// space caches a large file's extent tree. It is set under mu, in either mode, and may be cleared at any time.
	space atomic.Pointer[flex.Space]

	mu       sync.RWMutex
	changed  bool // the row was written since it was read
	attr     Attr // Size includes buffered writes, and Allocated does not
	at       place
	up       *Node // a directory's parent, referenced; changing it also takes FS.renameMu
	unstored *unstored
}

// Ino returns the inode number, which never changes and is never used again.
func (n *Node) Ino() uint64 { return n.ino }

// Type returns the type bits of the mode.
func (n *Node) Type() uint32 { return n.typ }

func (n *Node) isDir() bool { return n.typ == TypeDir }

// Attr returns the current attributes; on a replica, those last seen. See [FS.Update].
func (n *Node) Attr() Attr {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.attrLocked()
}

func (n *Node) attrLocked() Attr {
	a := n.attr
	if b := n.buffer(); b != nil {
		a.Allocated = min(a.Size, a.Allocated+b.written)
	}
	return a
}

// ParentIno returns the inode number of a directory's "..".
func (n *Node) ParentIno() uint64 {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.up == nil { // the root, or on a replica
		return cmp.Or(n.at.parent, n.ino)
	}
	return n.up.ino
}

// setAttr records attributes that were committed.
func (n *Node) setAttr(a *Attr) { n.attr, n.changed = *a, true }

const tableShards = 64

// A table holds the nodes that have references.
type table struct {
	memory *memory.Account
	size   atomic.Int64
	// clock counts the evictions of changed nodes. A row that was read before such an eviction may be out of date.
	clock  atomic.Uint64
	shards [tableShards]tableShard
}

type tableShard struct {
	mu        sync.Mutex
	nodes     map[uint64]*Node
	evictedAt uint64   // the clock at this shard's last eviction of a changed node
	_         [40]byte // one cache line each
}

func (t *table) shard(ino uint64) *tableShard { return &t.shards[ino%tableShards] }

// find returns the node of an inode in use, or nil, and adds refs references to it.
func (t *table) find(ino uint64, refs int64) *Node {
	s := t.shard(ino)
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.nodes[ino]
	if n != nil {
		n.refs += refs
	}
	return n
}

// install returns a referenced node for a row that was read when the clock showed readAt, or nil if the row must be
// read again. A node that is already there is used instead.
func (t *table) install(a *Attr, at place, up *Node, readAt uint64) (n *Node, added bool) {
	s := t.shard(a.Ino)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.nodes[a.Ino]; n != nil {
		n.refs++
		return n, false
	}
	if s.evictedAt > readAt {
		return nil, false
	}
	if s.nodes == nil {
		s.nodes = map[uint64]*Node{}
	}
	n = &Node{ino: a.Ino, typ: a.Type(), refs: 1, attr: *a, at: at}
	if n.isDir() {
		n.up = up
	}
	s.nodes[a.Ino] = n
	t.size.Add(1)
	t.memory.Charge(memory.Files, nodeMemory)
	return n, true
}

// drop takes references from an inode, and returns its node if they were the last. The caller then owns it.
func (t *table) drop(ino uint64, refs int64) *Node {
	s := t.shard(ino)
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.nodes[ino]
	if n == nil {
		return nil
	}
	if n.refs -= refs; n.refs > 0 {
		return nil
	}
	delete(s.nodes, ino)
	t.size.Add(-1)
	t.memory.Release(memory.Files, nodeMemory)
	if n.changed {
		s.evictedAt = t.clock.Add(1)
	}
	return n
}

func (t *table) refs(n *Node) int64 {
	s := t.shard(n.ino)
	s.mu.Lock()
	defer s.mu.Unlock()
	return n.refs
}

// install is table.install for a child of dir.
func (fs *FS) install(a *Attr, at place, dir *Node, readAt uint64) *Node {
	n, added := fs.nodes.install(a, at, dir, readAt)
	if added && n.isDir() {
		fs.Retain(dir)
	}
	return n
}

// Root returns the root directory. The file system keeps a reference to it.
func (fs *FS) Root() *Node { return fs.root }

// Node returns the node of an inode to which the caller holds a reference, without adding one. Otherwise it may be nil.
func (fs *FS) Node(ino uint64) *Node { return fs.nodes.find(ino, 0) }

// Retain adds a reference to a node that has one.
func (fs *FS) Retain(n *Node) { fs.nodes.find(n.ino, 1) }

// Release gives back one reference.
func (fs *FS) Release(n *Node) { fs.Forget(n.ino, 1) }

// Forget gives back several references. It does no I/O.
func (fs *FS) Forget(ino uint64, refs int64) {
	for n := fs.nodes.drop(ino, refs); n != nil; n = fs.nodes.drop(n.up.ino, 1) {
		if n.at.kind == kindOrphan {
			fs.queueOrphan(n)
		}
		if n.up == nil {
			return
		}
	}
}

// NodeCount returns the number of inodes in use.
func (fs *FS) NodeCount() int64 { return fs.nodes.size.Load() }

// SampleNodes appends the numbers of about n inodes in use, picked at random.
func (fs *FS) SampleNodes(dst []uint64, n int) []uint64 {
	for i := range fs.nodes.shards {
		s := &fs.nodes.shards[i]
		s.mu.Lock()
		left := n/tableShards + 1
		for ino := range s.nodes {
			if left--; left < 0 {
				break
			}
			dst = append(dst, ino)
		}
		s.mu.Unlock()
	}
	return dst
}
