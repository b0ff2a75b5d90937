package fscore

import (
	"syscall"

	"github.com/kvrangedb/kvr/internal/kv"
)

// ListOptions says which part of a directory a listing is for.
type ListOptions struct {
	// From is the least name to return.
	From []byte
	// Expect is the most entries that the caller expects to read, or 0 for all. It never ends the listing.
	Expect int
	// Nodes says that the caller will ask for nodes. Without it, a listing reads only keys.
	Nodes bool
}

// Entry is the current entry of a listing. It is valid until the visit returns.
type Entry struct {
	// Name is read-only.
	Name []byte
	Ino  uint64
	Type uint32

	op     *op
	dir    *Node
	it     kv.Iterator
	readAt uint64

	resolve func() (*Node, error) // on a replica, instead of those
}

// Node returns the entry's node. It needs ListOptions.Nodes.
func (e *Entry) Node() (*Node, error) {
	if e.resolve != nil {
		return e.resolve()
	}
	if n := e.op.fs.nodes.find(e.Ino, 1); n != nil {
		return n, nil
	}
	value, err := e.it.Value()
	if err != nil {
		return nil, err
	}
	name := string(e.Name)
	if n, err := e.op.nodeOf(e.dir, name, value, e.readAt); n != nil || err != nil {
		return n, err
	}
	return e.op.lookup(e.dir, name)
}

// List calls visit with dir's entries in the order of their names, until it returns false. The directory is locked
// meanwhile, so visit may use only the entry and its node.
func (fs *FS) List(dir *Node, opts ListOptions, visit func(*Entry) bool) error {
	if !dir.isDir() {
		return syscall.ENOTDIR
	}
	if err := fs.Err(); err != nil {
		return err
	}
	if fs.replica != nil {
		return fs.replica.list(dir, opts, visit)
	}
	dir.mu.RLock()
	defer dir.mu.RUnlock()
	if dir.attr.Size == 0 {
		return nil
	}
	o := fs.begin()
	defer o.end()
	hint := int(min(dir.attr.Size, 1<<30))
	if opts.Expect > 0 {
		hint = min(hint, opts.Expect)
	}
	o.value = appendKey(o.value[:0], kindEntry, dir.ino+1, "")
	o.key = append(o.keyOf(kindEntry, dir.ino, ""), opts.From...)
	e := Entry{op: o, dir: dir, readAt: fs.nodes.clock.Load()}
	it, err := fs.store.NewIter(kv.IterOptions{LowerBound: o.key, UpperBound: o.value, ScanLength: hint, KeysOnly: !opts.Nodes})
	if err != nil {
		return err
	}
	defer it.Close()
	e.it = it
	for ok := it.First(); ok; ok = it.Next() {
		t, err := decodeTag(it.Tag())
		if err != nil {
			return err
		}
		e.Name, e.Ino, e.Type = it.Key()[prefixLen:], t.ino, t.typ
		if len(e.Name) == 0 || len(e.Name) > MaxName {
			return damaged("directory %d has a name of %d bytes", dir.ino, len(e.Name))
		}
		if !visit(&e) {
			return nil
		}
	}
	return it.Err()
}
