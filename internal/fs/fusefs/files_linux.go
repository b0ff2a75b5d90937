package fusefs

import (
	"path/filepath"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/pagecache"
)

// The probe is a file that exists only while a new mount opens it. The kernel then stops sending opens, and so
// releases, which it would otherwise send for each file that is created before the first is opened.
const (
	probeName = ".tablefs-open-probe"
	probeID   = 1 << 63 // above any inode number
)

func (s *server) probeOpen(dir string) {
	s.probing.Store(true)
	defer s.probing.Store(false)
	if fd, err := unix.Open(filepath.Join(dir, probeName), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		unix.Close(fd)
	}
	s.kernel.EntryNotify(fscore.RootIno, probeName)
}

func (s *server) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.fs.Follows() {
		return s.openOnReplica(in, out, fuse.FOPEN_DIRECT_IO)
	}
	n := s.node(opOpen, in.NodeId)
	if !s.directRead && s.kernelFlags&fuse.CAP_NO_OPEN_SUPPORT != 0 {
		return fuse.ENOSYS // never ask again
	}
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	if s.directRead && in.Flags&unix.O_ACCMODE == unix.O_RDONLY && n.Attr().Size >= minStreamed {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return fuse.OK
}

func (s *server) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status {
	s.count(opFlush)
	return fuse.ENOSYS // never ask again
}

func (s *server) Release(<-chan struct{}, *fuse.ReleaseIn) { s.count(opRelease) }

func (s *server) ReleaseDir(*fuse.ReleaseIn) { s.count(opRelease) }

func (s *server) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	got, status := s.read(in, buf)
	if !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(buf[:got]), fuse.OK
}

// read tells a read that fills the kernel's cache by its having no lock owner.
func (s *server) read(in *fuse.ReadIn, buf []byte) (got int, status fuse.Status) {
	n := s.node(opRead, in.NodeId)
	read := func() (err error) {
		got, err = s.fs.Read(n, buf[:in.Size], int64(in.Offset))
		return err
	}
	var err error
	if in.ReadFlags&fuse.READ_LOCKOWNER != 0 {
		err = read()
	} else {
		err = n.Cache.Fill(spanOf(in.Offset, in.Size), read)
	}
	if err != nil {
		return 0, s.status(in.NodeId, err)
	}
	if in.Flags&unix.O_NOATIME == 0 {
		s.noteRead(n)
	}
	s.dropBehind(n, in)
	return got, fuse.OK
}

func spanOf(off uint64, size uint32) pagecache.Span {
	return pagecache.Span{Start: int64(off), End: int64(off) + int64(size)}
}

func (s *server) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n, span := s.node(opWrite, in.NodeId), spanOf(in.Offset, in.Size)
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := s.dropPrivileges(n, &in.Caller); err != nil {
			return 0, s.status(in.NodeId, err)
		}
	}
	var err error
	switch {
	case in.WriteFlags&fuse.WRITE_CACHE != 0:
		err = n.Cache.WriteBack(span, func(part pagecache.Span) error {
			return s.fs.Write(n, data[part.Start-span.Start:part.End-span.Start], part.Start)
		})
	// Only a write that bypassed the cache names a lock owner. O_DIRECT does not tell: the kernel may fall back on its
	// cache, and then holds the lock of a page that the server would wait for.
	case in.WriteFlags&fuse.WRITE_LOCKOWNER != 0:
		err = s.writePast(n, in, data)
	default:
		err = n.Cache.WriteThrough(span, func() error { return s.fs.Write(n, data, span.Start) })
	}
	if err != nil {
		return 0, s.status(in.NodeId, err)
	}
	return uint32(len(data)), fuse.OK
}

// writePast also does what the kernel does around a write only if that passes through the page cache.
func (s *server) writePast(n *fscore.Node, in *fuse.WriteIn, data []byte) error {
	if err := s.dropCapabilities(n); err != nil {
		return err
	}
	span := spanOf(in.Offset, in.Size)
	stale, err := n.Cache.WritePast(span, func() error { return s.fs.Write(n, data, span.Start) })
	if err != nil {
		return err
	}
	// Many kernels drop their pages only before the write, if at all, and a reader may have fetched them again since.
	if stale {
		s.dropWrittenPages(n, span)
	}
	if in.Flags&unix.O_DSYNC != 0 {
		return s.fs.Fsync(n)
	}
	return nil
}

func (s *server) dropCapabilities(n *fscore.Node) error {
	if _, err := s.fs.GetXattr(n, fscore.CapabilityXattr); err != nil && fscore.Errno(err) == unix.ENODATA {
		return nil
	}
	return s.fs.RemoveXattr(n, fscore.CapabilityXattr)
}

func (s *server) dropPrivileges(n *fscore.Node, caller *fuse.Caller) error {
	a := n.Attr()
	lost := privilegesLost(caller, &a)
	if a.Privileges(lost) == 0 {
		return nil
	}
	_, err := s.fs.SetAttr(n, fscore.Change{Fields: lost})
	const attributesOnly = -1
	s.kernel.InodeNotify(n.Ino(), attributesOnly, 0)
	return err
}

func (s *server) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.status(in.NodeId, s.fs.Fsync(s.node(opFsync, in.NodeId)))
}

// FsyncDir of the root stands in for syncfs, which the kernel does not pass on.
func (s *server) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if in.NodeId != fscore.RootIno {
		return s.Fsync(cancel, in)
	}
	s.count(opFsync)
	return s.status(in.NodeId, s.fs.Sync())
}

func (s *server) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	n, off, length := s.node(opFallocate, in.NodeId), int64(in.Offset), int64(in.Length)
	grow := in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0
	switch in.Mode &^ unix.FALLOC_FL_KEEP_SIZE {
	case 0:
		return s.status(in.NodeId, s.fs.Allocate(n, off, length, grow))
	case unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE:
		return s.status(in.NodeId, s.fs.PunchHole(n, off, length, grow))
	}
	return fuse.ENOTSUP
}

func (s *server) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	off, err := s.seek(s.node(opLseek, in.NodeId), int64(in.Offset), in.Whence == unix.SEEK_HOLE)
	out.Offset = uint64(off)
	return s.status(in.NodeId, err)
}
