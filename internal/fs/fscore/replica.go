package fscore

import (
	"errors"
	"sync"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/kv"
)

// On a replica the store changes under the file system, so nothing that was read earlier is trusted:
//
//  1. Each call runs the ordinary code on a sitting: a private FS over one snapshot, with private nodes. It sees one
//     consistent tree, so what looks like damage there is damage.
//  2. No snapshot outlives its call, so an idle replica does not hold up the writer's collection.
//  3. A caller's Node is an inode number, with the attributes and the place that were last seen. While the file
//     exists, its attributes are replaced only from a snapshot taken under the node's lock, so they never go back.

type replica struct {
	store    kv.Replica
	nodes    *table    // the callers'
	sittings sync.Pool // an FS is too large to make for each call
}

// A sitting is for one goroutine, from begin to end.
type sitting struct {
	kv.Snapshot
	fs FS // its store is the sitting
}

// AppendMany implements kv.ManyAppender.
func (v *sitting) AppendMany(dst, keys [][]byte) error { return kv.AppendMany(v.Snapshot, dst, keys) }

// Follows reports whether the store is a replica, whose writer may change any file at any time.
func (fs *FS) Follows() bool { return fs.replica != nil }

// Update brings n's attributes up to date, or fails with ESTALE if the file is gone. Only on a replica can they be behind.
func (fs *FS) Update(n *Node) error {
	if fs.replica == nil {
		return nil
	}
	if err := fs.Err(); err != nil {
		return err
	}
	return fs.replica.update(n)
}

func (r *replica) begin() (*sitting, error) {
	snapshot, err := r.store.Snapshot()
	if err != nil {
		return nil, err
	}
	v, ok := r.sittings.Get().(*sitting)
	if !ok {
		v = new(sitting)
		v.fs.store, v.fs.spaces, v.fs.opts.ReadOnly = v, newEngine(v), true
	}
	v.Snapshot = snapshot
	return v, nil
}

func (r *replica) end(v *sitting) {
	_ = v.Close()
	v.Snapshot = nil
	r.sittings.Put(v)
}

// staleRetries is how often a call starts again because the writer collected what it was reading.
const staleRetries = 8

func (r *replica) retry(attempt func() error) error {
	err := attempt()
	for i := 0; i < staleRetries && errors.Is(err, storeerr.ErrStale); i++ {
		_ = r.store.Refresh() // if it fails, so does the attempt
		err = attempt()
	}
	return err
}

// inSitting calls do with the file system as it is now, perhaps several times.
func (r *replica) inSitting(do func(now *FS) error) error {
	return r.retry(func() error {
		v, err := r.begin()
		if err != nil {
			return err
		}
		defer r.end(v)
		return do(&v.fs)
	})
}

// withCurrent is inSitting for a call about n, which it updates. Do gets the sitting's own node for it.
func withCurrent[T any](r *replica, n *Node, do func(now *FS, n *Node) (T, error)) (result T, err error) {
	err = r.retry(func() error {
		n.mu.Lock()
		v, err := r.begin()
		if err == nil {
			defer r.end(v)
			err = v.fs.reload(n)
		}
		current := &Node{ino: n.ino, typ: n.typ, attr: n.attr, at: n.at}
		n.mu.Unlock()
		if err != nil {
			return err
		}
		if n.typ == TypeRegular { // so that the sitting's cache of trees does not keep it
			current.space.Store(v.fs.openSpace(n.ino, current.attr.Size))
		}
		result, err = do(&v.fs, current)
		return err
	})
	return result, err
}

func (r *replica) update(n *Node) error {
	_, err := withCurrent(r, n, func(*FS, *Node) (struct{}, error) { return struct{}{}, nil })
	return err
}

// adopt trades a sitting's node for a reference to the callers' node of that inode.
func (r *replica) adopt(now *FS, seen *Node) (*Node, error) {
	defer now.Release(seen)
	n, _ := r.nodes.install(&seen.attr, seen.at, nil, 0) // never nil, since no node counts as changed
	n.mu.Lock()
	differs := n.attr != seen.attr
	n.at = seen.at // if this is the older place, that costs a search and no more
	n.mu.Unlock()
	var err error
	switch {
	case n.typ != seen.typ: // the store lost commits that were seen here, and has used the number again
		err = syscall.ESTALE
	case differs:
		// A file that has gone since the sitting began is still the answer as of the sitting.
		if err = r.update(n); err == syscall.ESTALE { //nolint:errorlint // reload returns it bare
			n.mu.Lock()
			n.attr, err = seen.attr, nil
			n.mu.Unlock()
		}
	}
	if err != nil {
		r.nodes.drop(n.ino, 1)
		return nil, err
	}
	return n, nil
}

// lookup does not read dir's own row: a directory that is gone has no entries.
func (r *replica) lookup(dir *Node, name string) (n *Node, err error) {
	err = r.inSitting(func(now *FS) error {
		seen, err := now.Lookup(&Node{ino: dir.ino, typ: TypeDir, attr: Attr{Size: 1}}, name)
		if err == nil {
			n, err = r.adopt(now, seen)
		}
		return err
	})
	return n, err
}

// list goes on after the last name that it visited, if it has to start again.
func (r *replica) list(dir *Node, opts ListOptions, visit func(*Entry) bool) error {
	var next []byte
	_, err := withCurrent(r, dir, func(now *FS, dir *Node) (_ struct{}, err error) {
		var stale error
		err = now.List(dir, opts, func(e *Entry) bool {
			entry := Entry{Name: e.Name, Ino: e.Ino, Type: e.Type}
			if opts.Nodes {
				seen, err := e.Node()
				if errors.Is(err, storeerr.ErrStale) {
					stale = err
					return false
				}
				if err == nil {
					defer now.Release(seen)
				}
				entry.resolve = func() (*Node, error) {
					if err != nil {
						return nil, err
					}
					now.Retain(seen)
					return r.adopt(now, seen)
				}
			}
			next = append(append(next[:0], e.Name...), 0)
			opts.From = next
			return visit(&entry)
		})
		if stale != nil {
			err = stale
		}
		return struct{}{}, err
	})
	return err
}

// recount reads the number of inodes into c. If the counters are damaged, the last number stays.
func (r *replica) recount(c *counters) error {
	return r.inSitting(func(now *FS) error {
		_, total, err := readTallies(now.store)
		if err == nil {
			c.live.Store(total.live)
		} else if errors.Is(err, device.ErrCorrupt) {
			return nil
		}
		return err
	})
}
