package faultfs

import (
	"io/fs"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/internal/base/vfs"
)

type dir struct{ handle }

func (d dir) List() (names []string, err error) {
	err = d.whole(Read, "", func() error {
		names = slices.Sorted(maps.Keys(d.disk.names))
		return nil
	})
	return names, err
}

// with passes use the file of that name.
func (d dir) with(op Op, name string, use func(node *inode)) error {
	return d.whole(op, name, func() error {
		node := d.disk.names[name]
		if node == nil {
			return &fs.PathError{Op: "find", Path: name, Err: fs.ErrNotExist}
		}
		use(node)
		return nil
	})
}

func (d dir) Stat(name string) (info vfs.Info, err error) {
	err = d.with(Read, name, func(node *inode) { info = node.info() })
	return info, err
}

func (d dir) Open(name string, writable bool) (f vfs.File, err error) {
	err = d.with(Read, name, func(node *inode) { f = file{d.handle, name, node, writable} })
	return f, err
}

func (d dir) Create(name, _ string) (vfs.File, error) {
	node := new(inode)
	err := d.whole(Link, name, func() error {
		if d.disk.names[name] != nil {
			return &fs.PathError{Op: "create", Path: name, Err: fs.ErrExist}
		}
		d.disk.inodes++
		node.number = d.disk.inodes
		d.change(link{to: name, inode: node})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return file{d.handle, name, node, true}, nil
}

func (d dir) Rename(from, to string) error {
	return d.with(Link, from, func(node *inode) { d.change(link{from, to, node}) })
}

func (d dir) Remove(name string) error { return d.Rename(name, "") }

func (d dir) change(l link) {
	l.apply(d.disk.names)
	d.disk.unsynced = append(d.disk.unsynced, l)
	d.disk.stamp++
}

func (d dir) Sync() error {
	return d.whole(SyncDir, "", func() error {
		d.disk.durableNames, d.disk.unsynced = maps.Clone(d.disk.names), nil
		return nil
	})
}

func (d dir) SyncPath() error {
	return d.whole(SyncPath, "", func() error {
		d.disk.existsDurably = true
		return nil
	})
}

func (d dir) Stamp() (stamp int64, err error) {
	err = d.whole(Read, "", func() error {
		stamp = d.disk.stamp
		return nil
	})
	return stamp, err
}

func (d dir) Free() (int64, bool) {
	d.disk.mu.Lock()
	defer d.disk.mu.Unlock()
	return max(0, d.disk.size-d.disk.used()), true
}
