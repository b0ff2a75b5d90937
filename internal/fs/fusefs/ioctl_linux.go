package fusefs

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
)

func (s *server) Ioctl(_ <-chan struct{}, in *fuse.IoctlIn, arg []byte, _ *fuse.IoctlOut, _ []byte) fuse.Status {
	n := s.node(opIoctl, in.NodeId)
	r, err := fsioctl.Decode(in.Cmd, arg)
	if err != nil {
		return s.status(err)
	}
	if n.Type() != fscore.TypeRegular || r.Off < 0 {
		return fuse.EINVAL
	}
	// The kernel checks nothing for an ioctl, and does not say how the file was opened.
	if a := n.Attr(); !mayWrite(&in.Caller, &a) {
		return fuse.EACCES
	}
	if err = s.dropCapabilities(n); err == nil && in.Uid != 0 {
		err = s.dropPrivileges(n)
	}
	if err != nil {
		return s.status(err)
	}
	// Dropping the kernel's pages first makes it write back those that a mapping changed, while their offsets hold.
	s.kernel.InodeNotify(n.Ino(), r.Off, 0)
	switch r.Op {
	case fsioctl.OpInsert:
		err = s.fs.Insert(n, r.Data, r.Off)
	case fsioctl.OpInsertHole:
		err = s.fs.InsertHole(n, r.Off, r.Len)
	case fsioctl.OpCollapse:
		err = s.fs.Collapse(n, r.Off, r.Len)
	}
	s.kernel.InodeNotify(n.Ino(), r.Off, 0)
	return s.status(err)
}

func mayWrite(caller *fuse.Caller, a *fscore.Attr) bool {
	switch {
	case caller.Uid == 0:
		return true
	case caller.Uid == a.UID:
		return a.Mode&0o200 != 0
	case caller.Gid == a.GID:
		return a.Mode&0o020 != 0
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", caller.Pid))
	if err != nil {
		return a.Mode&0o022 == 0o022 // whatever the caller's groups are
	}
	_, groups, _ := strings.Cut(string(status), "\nGroups:")
	groups, _, _ = strings.Cut(groups, "\n")
	if slices.Contains(strings.Fields(groups), strconv.FormatUint(uint64(a.GID), 10)) {
		return a.Mode&0o020 != 0
	}
	return a.Mode&0o002 != 0
}
