package fusefs

import (
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

func (s *server) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := s.node(opGetAttr, in.NodeId)
	if err := s.fs.Update(n); err != nil {
		return s.status(in.NodeId, err)
	}
	a := n.Attr()
	out.AttrValid = s.validity
	fillAttr(&out.Attr, &a)
	return fuse.OK
}

var settableFields = [...]struct {
	valid uint32
	field fscore.Field
}{
	{fuse.FATTR_MODE, fscore.FieldMode},
	{fuse.FATTR_UID, fscore.FieldUID},
	{fuse.FATTR_GID, fscore.FieldGID},
	{fuse.FATTR_SIZE, fscore.FieldSize},
	{fuse.FATTR_ATIME, fscore.FieldAtime},
	{fuse.FATTR_MTIME, fscore.FieldMtime},
	{fuse.FATTR_ATIME_NOW, fscore.FieldAtimeNow},
	{fuse.FATTR_MTIME_NOW, fscore.FieldMtimeNow},
	{fuse.FATTR_KILL_SUIDGID, fscore.DropPrivileges},
}

func (s *server) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	c := fscore.Change{
		Mode: in.Mode, UID: in.Uid, GID: in.Gid, Size: int64(in.Size),
		Atime: fscore.Time{Sec: int64(in.Atime), Nsec: in.Atimensec},
		Mtime: fscore.Time{Sec: int64(in.Mtime), Nsec: in.Mtimensec},
	}
	for _, f := range settableFields {
		if in.Valid&f.valid != 0 {
			c.Fields |= f.field
		}
	}
	// A request that sets nothing is chown(-1, -1), or comes before an unprivileged change of the contents.
	if c.Fields == 0 {
		c.Fields = fscore.DropPrivileges
	}
	n := s.node(opSetAttr, in.NodeId)
	if c.Fields&fscore.DropPrivileges != 0 {
		a := n.Attr()
		c.Fields |= privilegesLost(&in.Caller, &a)
	}
	a, err := s.fs.SetAttr(n, c)
	out.AttrValid = forever
	fillAttr(&out.Attr, &a)
	return s.status(in.NodeId, err)
}

// Access is asked only where the kernel checks no permissions, which is where only root gets in.
func (s *server) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	n := s.node(opAccess, in.NodeId)
	if err := s.fs.Update(n); err != nil {
		return s.status(in.NodeId, err)
	}
	if a := n.Attr(); in.Mask&fuse.X_OK != 0 && !a.IsDir() && a.Mode&0o111 == 0 {
		return fuse.EACCES
	}
	return fuse.OK
}

// noteRead keeps the access time. With Relatime it is set once after a change, and once a day.
func (s *server) noteRead(n *fscore.Node) {
	flags := s.flags.Load()
	if flags == nil || flags.Atime == NoAtime || flags.ReadOnly {
		return
	}
	a := n.Attr()
	if flags.NoDirAtime && a.IsDir() {
		return
	}
	read := a.Atime.Time()
	changedSince := !read.After(a.Mtime.Time()) || !read.After(a.Ctime.Time())
	if flags.Atime == StrictAtime || changedSince || time.Since(read) > 24*time.Hour {
		_, _ = s.fs.SetAttr(n, fscore.Change{Fields: fscore.FieldAccess}) // a read works on a full device too
	}
}

func replyBytes(dest, value []byte) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (s *server) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	n := s.node(opGetXattr, in.NodeId)
	if name == placementXattr {
		return s.getPlacement(n, dest)
	}
	value, err := s.fs.GetXattr(n, name)
	if err != nil {
		return 0, s.status(in.NodeId, err)
	}
	return replyBytes(dest, value)
}

func (s *server) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := s.fs.ListXattrs(s.node(opGetXattr, in.NodeId))
	if err != nil {
		return 0, s.status(in.NodeId, err)
	}
	var list []byte
	for _, name := range names {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return replyBytes(dest, list)
}

func (s *server) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	mode := fscore.XattrAny
	switch in.Flags {
	case 0:
	case unix.XATTR_CREATE:
		mode = fscore.XattrCreate
	case unix.XATTR_REPLACE:
		mode = fscore.XattrReplace
	default:
		return fuse.EINVAL
	}
	n := s.node(opSetXattr, in.NodeId)
	if name == placementXattr {
		return s.setPlacement(n, string(value))
	}
	return s.status(in.NodeId, s.fs.SetXattr(n, name, value, mode))
}

func (s *server) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	n := s.node(opSetXattr, in.NodeId)
	if name == placementXattr {
		return s.setPlacement(n, cold)
	}
	return s.status(in.NodeId, s.fs.RemoveXattr(n, name))
}
