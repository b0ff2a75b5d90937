package fscore

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// XattrMode says whether SetXattr requires the attribute to be there.
type XattrMode uint8

// The modes of setxattr.
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

// CapabilityXattr holds a program's capabilities, which a write must remove.
const CapabilityXattr = "security.capability"

// checkXattrName admits only attributes that mean nothing to the file system. Access control lists and SELinux labels
// would be stored without being enforced, so they are refused.
func checkXattrName(name string) error {
	if name == "" || len(name) > MaxName {
		return syscall.ERANGE
	}
	space, rest, dotted := strings.Cut(name, ".")
	switch {
	case !dotted || space != "user" && space != "trusted" && space != "security" || name == "security.selinux":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.IndexByte(rest, 0) >= 0:
		return syscall.EINVAL
	}
	return nil
}

// GetXattr returns the value of an extended attribute, or ENODATA. The result is the caller's.
func (fs *FS) GetXattr(n *Node, name string) ([]byte, error) {
	if err := cmp.Or(fs.Err(), checkXattrName(name)); err != nil {
		return nil, err
	}
	if fs.replica != nil {
		return withCurrent(fs.replica, n, func(now *FS, n *Node) ([]byte, error) { return now.GetXattr(n, name) })
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if !n.attr.hasXattrs || name == CapabilityXattr && n.noCapabilities.Load() {
		return nil, syscall.ENODATA
	}
	value, err := fs.store.AppendValue(nil, makeKey(kindXattr, n.ino, name))
	if errors.Is(err, device.ErrNotFound) {
		if name == CapabilityXattr {
			n.noCapabilities.Store(true)
		}
		return nil, syscall.ENODATA
	}
	return value, err
}

// ListXattrs returns the names of n's extended attributes, in order.
func (fs *FS) ListXattrs(n *Node) ([]string, error) {
	if err := fs.Err(); err != nil {
		return nil, err
	}
	if fs.replica != nil {
		return withCurrent(fs.replica, n, func(now *FS, n *Node) ([]string, error) { return now.ListXattrs(n) })
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	return fs.xattrNames(n)
}

func (fs *FS) xattrNames(n *Node) (names []string, err error) {
	if !n.attr.hasXattrs {
		return nil, nil
	}
	err = scan(fs.store, keysOfInode(kindXattr, n.ino), func(it kv.Iterator) error {
		names = append(names, string(it.Key()[prefixLen:]))
		return nil
	})
	return names, err
}

// SetXattr sets an extended attribute.
func (fs *FS) SetXattr(n *Node, name string, value []byte, mode XattrMode) error {
	if len(value) > MaxXattr {
		return syscall.E2BIG
	}
	return fs.changeXattr(n, name, func(o *op, present bool, othersLen int) (bool, error) {
		switch {
		case present && mode == XattrCreate:
			return false, syscall.EEXIST
		case !present && mode == XattrReplace:
			return false, syscall.ENODATA
		case othersLen+len(name)+1 > MaxXattr:
			return false, syscall.ENOSPC
		}
		o.putBeside(kindXattr, n.ino, name, value)
		return true, nil
	})
}

// RemoveXattr removes an extended attribute, or fails with ENODATA.
func (fs *FS) RemoveXattr(n *Node, name string) error {
	return fs.changeXattr(n, name, func(o *op, present bool, othersLen int) (bool, error) {
		if !present {
			return false, syscall.ENODATA
		}
		o.batch.Delete(o.keyOf(kindXattr, n.ino, name))
		return othersLen > 0, nil
	})
}

// changeXattr commits what stage adds. That is told whether the name is present and how long the list of the other
// names is, and says whether any attribute remains.
func (fs *FS) changeXattr(n *Node, name string, stage func(o *op, present bool, othersLen int) (bool, error)) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	return fs.mutate(func(o *op) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.at.kind == nowhere {
			return syscall.ENOENT
		}
		names, err := fs.xattrNames(n)
		if err != nil {
			return err
		}
		present, othersLen := false, 0
		for _, other := range names {
			if other == name {
				present = true
			} else {
				othersLen += len(other) + 1
			}
		}
		n.noCapabilities.Store(name != CapabilityXattr && !slices.Contains(names, CapabilityXattr))
		a := n.attr
		a.Ctime = now()
		if a.hasXattrs, err = stage(o, present, othersLen); err != nil {
			return err
		}
		return o.commitFile(n, &a, edit{})
	})
}

func (o *op) deleteXattrs(a *Attr) {
	if a.hasXattrs {
		bounds := keysOfInode(kindXattr, a.Ino)
		o.batch.DeleteRange(bounds.LowerBound, bounds.UpperBound)
	}
}
