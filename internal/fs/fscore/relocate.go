package fscore

import (
	"errors"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// reload sets a replica's node, which is locked, to what this sitting has. It fails with ESTALE if that is nothing.
func (fs *FS) reload(n *Node) error {
	if n.at.kind == nowhere {
		return syscall.ESTALE
	}
	o := fs.begin()
	defer o.end()
	t := tag{n.ino, n.typ}
	at := n.at
	a, found, err := o.rowAt(at, t)
	if err == nil && !found {
		if at, err = o.search(t, n.at); err == nil && at.kind != nowhere {
			if a, found, err = o.rowAt(at, t); err == nil && !found {
				err = damaged("inode %d has no row", t.ino)
			}
		}
	}
	if err != nil {
		return err
	}
	if n.at = at; !found {
		return syscall.ESTALE
	}
	n.attr = a
	return nil
}

// rowAt reads t's row, if it is at that place.
func (o *op) rowAt(at place, t tag) (a Attr, found bool, err error) {
	ino := t.ino
	if at.kind == kindEntry {
		ino = at.parent
	}
	value, err := o.get(at.kind, ino, at.name)
	if errors.Is(err, device.ErrNotFound) || err == nil && isLink(value) {
		return a, false, nil
	}
	if err == nil {
		a, err = decodeRow(value)
	}
	return a, err == nil && a.tag() == t, err
}

// search returns the place of a row that is no longer where it was, or nowhere if the inode has no name.
// No record leads from an inode to its name, so the last resort is to scan the keys of all entries.
func (o *op) search(t tag, was place) (place, error) {
	shared := place{kind: kindInode}
	if _, found, err := o.rowAt(shared, t); found || err != nil {
		return shared, err
	}
	if _, found, err := o.rowAt(place{kind: kindOrphan}, t); found || err != nil {
		return place{}, err
	}
	if was.kind == kindEntry {
		if at, err := o.entryOf(t, keysOfInode(kindEntry, was.parent)); at.kind != nowhere || err != nil {
			return at, err
		}
	}
	return o.entryOf(t, keysOfKind(kindEntry))
}

// errFound ends a scan.
var errFound = errors.New("found")

// entryOf returns the first entry within the bounds that names t, or nowhere.
func (o *op) entryOf(t tag, bounds kv.IterOptions) (at place, err error) {
	err = scan(o.fs.store, bounds, func(it kv.Iterator) error {
		named, _ := decodeTag(it.Tag())
		if parent, name, ok := splitKey(it.Key()); ok && named == t {
			at = place{kind: kindEntry, parent: parent, name: string(name)}
			return errFound
		}
		return nil
	})
	if errors.Is(err, errFound) {
		err = nil
	}
	return at, err
}
