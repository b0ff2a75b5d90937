package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

func (s *server) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if s.probing.Load() && name == probeName {
		out.NodeId, out.AttrValid, out.Attr = probeID, forever, fuse.Attr{Mode: fscore.TypeRegular | 0o444, Nlink: 1}
		return fuse.OK
	}
	n, err := s.fs.Lookup(s.node(opLookup, in.NodeId), name)
	if err == syscall.ENOENT { //nolint:errorlint // only the bare number means an absent name
		out.EntryValid = s.validity // node id 0 is a miss that the kernel may cache
		return fuse.OK
	}
	return s.replyEntry(out, n, s.entryStatus(in.NodeId, name, err))
}

func (s *server) create(in *fuse.InHeader, name string, spec fscore.Spec, out *fuse.EntryOut) fuse.Status {
	spec.UID, spec.GID = in.Uid, in.Gid
	n, err := s.fs.Create(s.node(opCreate, in.NodeId), name, spec)
	return s.replyEntry(out, n, s.entryStatus(in.NodeId, name, err))
}

// Create has a file that is only to be written bypass the page cache. That saves a copy of the data, a request for
// each write that starts within a page, and the kernel's look at security.capability. Nobody can map such a handle.
func (s *server) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	if in.Flags&unix.O_ACCMODE == unix.O_WRONLY {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return s.create(&in.InHeader, name, fscore.Spec{Mode: fscore.TypeRegular | in.Mode&fscore.PermMask}, &out.EntryOut)
}

func (s *server) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return s.create(&in.InHeader, name, fscore.Spec{Mode: in.Mode, Rdev: in.Rdev}, out)
}

func (s *server) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return s.create(&in.InHeader, name, fscore.Spec{Mode: fscore.TypeDir | in.Mode&fscore.PermMask}, out)
}

func (s *server) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return s.create(in, name, fscore.Spec{Mode: fscore.TypeSymlink | 0o777, Target: target}, out)
}

func (s *server) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	n, err := s.fs.CreateUnnamed(s.node(opCreate, in.NodeId), fscore.Spec{Mode: in.Mode, UID: in.Uid, GID: in.Gid})
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	return s.replyEntry(&out.EntryOut, n, s.status(in.NodeId, err))
}

func (s *server) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	n := s.node(opLink, in.Oldnodeid)
	err := s.fs.Link(n, s.nodeOf(in.NodeId), name)
	if err == nil {
		s.fs.Retain(n)
	}
	return s.replyEntry(out, n, s.entryStatus(in.NodeId, name, err))
}

func (s *server) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.entryStatus(in.NodeId, name, s.fs.Unlink(s.node(opUnlink, in.NodeId), name))
}

func (s *server) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.entryStatus(in.NodeId, name, s.fs.Rmdir(s.node(opUnlink, in.NodeId), name))
}

func (s *server) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	var mode fscore.RenameMode
	switch in.Flags {
	case 0:
	case unix.RENAME_NOREPLACE:
		mode = fscore.NoReplace
	case unix.RENAME_EXCHANGE:
		mode = fscore.Exchange
	default:
		return fuse.EINVAL
	}
	moved, err := s.fs.Move(s.node(opRename, in.NodeId), oldName, s.nodeOf(in.Newdir), newName, mode)
	for _, dir := range moved {
		s.kernel.InodeNotify(dir, 0, 1) // the first page of its cached listing has the old ".."
	}
	return s.entryStatus(in.NodeId, oldName, err)
}

func (s *server) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := s.fs.Readlink(s.node(opReadlink, in.NodeId))
	return target, s.status(in.NodeId, err)
}
