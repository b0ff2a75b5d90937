package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// placementXattr shows and sets whether an inode is hot. It is not listed, so tools that copy attributes leave it behind.
// The kernel asks for write permission before it passes on a change.
const placementXattr = "tablefs.placement"

// Its values.
const (
	hot  = "hot"
	cold = "cold"
)

func (s *server) getPlacement(n *fscore.Node, dest []byte) (uint32, fuse.Status) {
	if err := s.fs.Update(n); err != nil {
		return 0, s.status(n.Ino(), err)
	}
	if n.Attr().Hot {
		return replyBytes(dest, []byte(hot))
	}
	return replyBytes(dest, []byte(cold))
}

func (s *server) setPlacement(n *fscore.Node, value string) fuse.Status {
	if value != hot && value != cold {
		return fuse.EINVAL
	}
	_, err := s.fs.SetAttr(n, fscore.Change{Fields: fscore.FieldHot, Hot: value == hot})
	return s.status(n.Ino(), err)
}
