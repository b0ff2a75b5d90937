package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
	"github.com/kvrangedb/kvr/internal/fs/pagecache"
)

func (s *server) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, arg []byte, _ *fuse.IoctlOut, _ []byte) fuse.Status {
	n := s.node(opIoctl, in.NodeId)
	r, err := fsioctl.Decode(in.Cmd, arg)
	if err != nil {
		return s.status(in.NodeId, err)
	}
	if n.Type() != fscore.TypeRegular || r.Off < 0 {
		return fuse.EINVAL
	}
	if status := s.checkDescriptor(in); !status.Ok() {
		return status
	}
	if a := n.Attr(); !mayWrite(&in.Caller, &a) {
		return fuse.EACCES
	}
	if err = s.dropCapabilities(n); err == nil && in.Uid != 0 {
		err = s.dropPrivileges(n, &in.Caller)
	}
	if err != nil {
		return s.status(in.NodeId, err)
	}
	// Dropping the kernel's pages first makes it write back those that a mapping changed, while their offsets hold.
	const toTheEnd = 0
	s.kernel.InodeNotify(n.Ino(), r.Off, toTheEnd)
	err = n.Cache.Change(pagecache.Span{Start: r.Off, End: fscore.MaxFileSize}, func() error { return s.shift(n, r) })
	s.kernel.InodeNotify(n.Ino(), r.Off, toTheEnd)
	return s.status(in.NodeId, err)
}

func (s *server) shift(n *fscore.Node, r fsioctl.Request) error {
	switch r.Op {
	case fsioctl.OpInsert:
		return s.fs.Insert(n, r.Data, r.Off)
	case fsioctl.OpInsertHole:
		return s.fs.InsertHole(n, r.Off, r.Len)
	default:
		return s.fs.Collapse(n, r.Off, r.Len)
	}
}
