package fscore

import (
	"errors"
	"strings"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/kv"
)

// checkOwners finds the contents and link targets that belong to no inode, and checks the extended attributes.
func (c *checker) checkOwners() error {
	if err := c.checkOwnersOf(kindData, TypeRegular); err != nil {
		return err
	}
	if err := c.checkOwnersOf(kindTarget, TypeSymlink); err != nil {
		return err
	}
	return c.scan(valuesOfKind(kindXattr), func(it kv.Iterator) error {
		ino, name, ok := c.ownKey(it.Key())
		if !ok {
			return nil
		}
		r := c.inodes[ino]
		switch _, err := it.Value(); {
		case err != nil && unlessDamage(err) != nil:
			return err
		case r == nil:
			c.report(ino, "", "the extended attribute %q belongs to no inode", name)
		case err != nil:
			c.report(ino, "", "its extended attribute %q is damaged", name)
		default:
			r.hasXattrs = true
			return nil
		}
		c.fix.batch.Delete(it.Key())
		return nil
	})
}

func (c *checker) checkOwnersOf(kind byte, typ uint32) error {
	it, err := c.store.NewIter(keysOfKind(kind))
	if err != nil {
		return err
	}
	defer it.Close()
	for ok := it.First(); ok && c.ctx.Err() == nil; {
		ino, _, ours := c.ownKey(it.Key())
		if !ours {
			ok = it.Next()
			continue
		}
		bounds := keysOfInode(kind, ino)
		if r := c.inodes[ino]; r == nil {
			c.rebuild(tag{ino, typ}, place{kind: kindInode}) // checkTree reports that it has no name
		} else if r.attr.Type() != typ {
			c.report(ino, "", "it has the contents of another type of file")
			c.fix.batch.DeleteRange(bounds.LowerBound, bounds.UpperBound)
		}
		ok = it.Seek(bounds.UpperBound)
	}
	return it.Err()
}

func (c *checker) checkContents() error {
	spaces, records := newEngine(c.store), c.sorted()
	for i, r := range records {
		var err error
		switch r.attr.Type() {
		case TypeRegular:
			err = c.checkFile(spaces, r)
		case TypeSymlink:
			err = c.checkTarget(r)
		}
		if err := errors.Join(err, c.ctx.Err()); err != nil {
			return err
		}
		if c.opts.Progress != nil {
			c.opts.Progress(int64(i+1), int64(len(records)))
		}
	}
	return nil
}

func (c *checker) checkFile(spaces *flex.Engine, r *record) error {
	a := &r.attr
	size := a.Size
	if r.rebuilt {
		size = flex.UnknownSize
	}
	space := spaces.Open(makeKey(kindData, a.Ino, ""), size)
	found, err := space.Check(c.ctx)
	if err != nil {
		return err
	}
	if len(found.Problems) > 0 {
		const most = 3
		c.report(a.Ino, "", "its contents are damaged: %s", strings.Join(found.Problems[:min(len(found.Problems), most)], "; "))
		if !c.opts.Repair {
			return nil
		}
		if found, err = space.Repair(c.ctx); err != nil {
			return err
		}
	} else if !r.rebuilt && found.Summary != (flex.Summary{Size: a.Size, Allocated: a.Allocated}) {
		c.report(a.Ino, "", "its row shows %d bytes with %d allocated, and its contents %d with %d",
			a.Size, a.Allocated, found.Summary.Size, found.Summary.Allocated)
	}
	if a.Size != found.Summary.Size || a.Allocated != found.Summary.Allocated {
		a.Size, a.Allocated, r.rewrite = found.Summary.Size, found.Summary.Allocated, true
	}
	return nil
}

// lostTarget is where a repaired symbolic link points if its target was unreadable.
const lostTarget = "lost+target"

func (c *checker) checkTarget(r *record) error {
	key := makeKey(kindTarget, r.attr.Ino, "")
	target, err := c.store.AppendValue(nil, key)
	if err != nil && !errors.Is(err, device.ErrNotFound) && unlessDamage(err) != nil {
		return err
	}
	if err != nil || len(target) == 0 || len(target) > MaxTarget {
		c.report(r.attr.Ino, "", "its target is lost")
		target = []byte(lostTarget)
		c.fix.batch.Put(key, target, kv.PutOptions{})
	} else if !r.rebuilt && r.attr.Size != int64(len(target)) {
		c.report(r.attr.Ino, "", "its row shows %d bytes, and its target has %d", r.attr.Size, len(target))
	}
	if r.attr.Size != int64(len(target)) {
		r.attr.Size, r.rewrite = int64(len(target)), true
	}
	return nil
}
