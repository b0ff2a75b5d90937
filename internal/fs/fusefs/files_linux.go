package fusefs

import (
	"path/filepath"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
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

// directHandle is the file handle of writes that bypass the page cache. All others have 0.
const directHandle = 1

func (s *server) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.fs.Follows() {
		return s.openOnReplica(in, out, fuse.FOPEN_DIRECT_IO)
	}
	s.count(opOpen)
	if s.kernelFlags&fuse.CAP_NO_OPEN_SUPPORT != 0 {
		return fuse.ENOSYS // never ask again
	}
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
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

func (s *server) read(in *fuse.ReadIn, buf []byte) (int, fuse.Status) {
	n := s.node(opRead, in.NodeId)
	n.Paged.Store(true)
	got, err := s.fs.Read(n, buf[:in.Size], int64(in.Offset))
	if err != nil {
		return 0, s.status(err)
	}
	s.noteRead(n)
	s.dropBehind(n, in)
	return got, fuse.OK
}

func (s *server) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n := s.node(opWrite, in.NodeId)
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := s.dropPrivileges(n); err != nil {
			return 0, s.status(err)
		}
	}
	var err error
	if in.Fh == directHandle && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		err = s.writeDirect(n, in, data)
	} else {
		n.Paged.Store(true)
		err = s.fs.Write(n, data, int64(in.Offset))
	}
	if err != nil {
		return 0, s.status(err)
	}
	return uint32(len(data)), fuse.OK
}

// writeDirect also does what the kernel does around a write only if that passes through the page cache.
func (s *server) writeDirect(n *fscore.Node, in *fuse.WriteIn, data []byte) error {
	if err := s.dropCapabilities(n); err != nil {
		return err
	}
	if err := s.fs.Write(n, data, int64(in.Offset)); err != nil {
		return err
	}
	// Older kernels drop their pages only before the write, and a reader may have fetched them again since.
	if n.Paged.Load() {
		s.kernel.InodeNotify(n.Ino(), int64(in.Offset), int64(len(data)))
	}
	if in.Flags&unix.O_DSYNC != 0 {
		return s.fs.Fsync(n)
	}
	return nil
}

func (s *server) dropCapabilities(n *fscore.Node) error {
	const name = "security.capability"
	if _, err := s.fs.GetXattr(n, name); err != nil && fscore.Errno(err) == unix.ENODATA {
		return nil
	}
	return s.fs.RemoveXattr(n, name)
}

func (s *server) dropPrivileges(n *fscore.Node) error {
	if a := n.Attr(); a.Privileges() == 0 {
		return nil
	}
	_, err := s.fs.SetAttr(n, fscore.Change{Fields: fscore.DropPrivileges})
	const attributesOnly = -1
	s.kernel.InodeNotify(n.Ino(), attributesOnly, 0)
	return err
}

func (s *server) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.status(s.fs.Fsync(s.node(opFsync, in.NodeId)))
}

// FsyncDir of the root stands in for syncfs, which the kernel does not pass on.
func (s *server) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if in.NodeId != fscore.RootIno {
		return s.Fsync(cancel, in)
	}
	s.count(opFsync)
	return s.status(s.fs.Sync())
}

func (s *server) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	n, off, length := s.node(opFallocate, in.NodeId), int64(in.Offset), int64(in.Length)
	grow := in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0
	switch in.Mode &^ unix.FALLOC_FL_KEEP_SIZE {
	case 0:
		return s.status(s.fs.Allocate(n, off, length, grow))
	case unix.FALLOC_FL_PUNCH_HOLE, unix.FALLOC_FL_ZERO_RANGE:
		return s.status(s.fs.PunchHole(n, off, length, grow))
	}
	return fuse.ENOTSUP
}

func (s *server) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	off, err := s.fs.Seek(s.node(opLseek, in.NodeId), int64(in.Offset), in.Whence == unix.SEEK_HOLE)
	out.Offset = uint64(off)
	return s.status(err)
}
