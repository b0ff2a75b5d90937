package fusefs

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// forever is how long the kernel may cache what it is told, in seconds.
const forever = 365 * 24 * 60 * 60

// A server answers the kernel's requests. None is interruptible: each is short, so callers never see EINTR.
type server struct {
	fuse.RawFileSystem // ENOSYS for the rest

	fs          *fscore.FS
	log         *slog.Logger
	flags       atomic.Pointer[Flags]
	inodeLimit  int64
	validity    uint64 // forever, or replicaValidity
	directRead  bool   // as in Options, if the kernel allows it
	kernel      *fuse.Server
	kernelFlags uint64
	device      string // as in mounttab.Entry

	probing     atomic.Bool
	dropping    atomic.Int32 // writes that wait for the kernel to drop pages
	pages       pageCache
	crowded     chan struct{}
	streams     streams
	passed      chan passedPages
	requests    [numOps]atomic.Uint64
	lastFailure atomic.Int64 // when one was last logged
}

type opcode uint8

const (
	opLookup opcode = iota
	opForget
	opGetAttr
	opSetAttr
	opAccess
	opCreate
	opLink
	opUnlink
	opRename
	opReadlink
	opReadDir
	opOpen
	opFlush
	opRelease
	opRead
	opWrite
	opFsync
	opFallocate
	opLseek
	opIoctl
	opGetXattr
	opSetXattr
	opStatFS
	numOps
)

var opNames = [numOps]string{
	"lookup", "forget", "getattr", "setattr", "access", "create", "link", "unlink", "rename", "readlink", "readdir",
	"open", "flush", "release", "read", "write", "fsync", "fallocate", "lseek", "ioctl", "getxattr", "setxattr", "statfs",
}

func (s *server) count(op opcode) { s.requests[op].Add(1) }

// node counts a request and returns its subject.
func (s *server) node(op opcode, id uint64) *fscore.Node {
	s.count(op)
	return s.nodeOf(id)
}

func (s *server) nodeOf(id uint64) *fscore.Node {
	return s.fs.Node(inodeOf(id)) // the kernel names only inodes that it has not forgotten
}

func inodeOf(id uint64) uint64 {
	if id == rootAlias || id == probeID { // a security module may ask about the probe
		return fscore.RootIno
	}
	return id
}

func (s *server) String() string { return mounttab.Subtype }

func (s *server) Init(kernel *fuse.Server) {
	s.kernel, s.kernelFlags = kernel, kernel.KernelSettings().Flags64()
	// An older kernel could not map such a file shared, nor show a reader what another mapping has changed.
	if s.directRead && s.kernelFlags&fuse.CAP_DIRECT_IO_ALLOW_MMAP == 0 {
		s.log.Warn("reading large files through the kernel's cache: direct_read needs Linux 6.6")
		s.directRead = false
	}
}

// status converts the error of a request about an inode.
func (s *server) status(id uint64, err error) fuse.Status { return s.entryStatus(id, "", err) }

// entryStatus is status for an entry of a directory. The cause of an EIO, or of the store's ESTALE, would be lost, so it
// is logged with its path, once a second at most.
func (s *server) entryStatus(id uint64, name string, err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno := fscore.Errno(err)
	if errno == syscall.EIO || errno == syscall.ESTALE && !errors.Is(err, errno) {
		if second := time.Now().Unix(); s.lastFailure.Swap(second) != second {
			s.log.Error("a request failed", "path", s.fs.Path(inodeOf(id), name), "cause", err)
		}
	}
	return fuse.Status(errno)
}

func fillAttr(out *fuse.Attr, a *fscore.Attr) {
	const sector = 512
	allocated := a.Allocated
	if a.IsDir() {
		allocated = fscore.BlockSize
	}
	*out = fuse.Attr{
		Ino: a.Ino, Size: uint64(a.StatSize()), Blocks: uint64(allocated+sector-1) / sector, Blksize: preferredIO,
		Mode: a.Mode, Nlink: a.Nlink, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Rdev,
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
}

// preferredIO is st_blksize, by which stdio and many tools size their buffers, and so their requests.
const preferredIO = 64 << 10

// fillEntry hands the caller's reference to the kernel.
func (s *server) fillEntry(out *fuse.EntryOut, n *fscore.Node) {
	a := n.Attr()
	out.NodeId, out.EntryValid, out.AttrValid = a.Ino, s.validity, s.validity
	fillAttr(&out.Attr, &a)
}

func (s *server) replyEntry(out *fuse.EntryOut, n *fscore.Node, status fuse.Status) fuse.Status {
	if !status.Ok() {
		return status
	}
	s.fillEntry(out, n)
	if s.fs.NodeCount() > s.inodeLimit+s.inodeLimit/8 {
		select {
		case s.crowded <- struct{}{}:
		default:
		}
	}
	return fuse.OK
}

func (s *server) Forget(id, lookups uint64) {
	s.count(opForget)
	if id != fscore.RootIno { // the kernel holds the root without having looked it up
		s.fs.Forget(id, int64(lookups))
	}
}

// pruneLoop asks the kernel to forget inodes that it is not using, whenever it knows too many. Linux heeds that from
// 6.18 on. Before, it forgets them only when it is short of memory.
func (s *server) pruneLoop(done <-chan struct{}) {
	var ids []uint64
	for {
		select {
		case <-done:
			return
		case <-s.crowded:
		}
		if s.fs.NodeCount() <= s.inodeLimit {
			continue
		}
		ids = s.fs.SampleNodes(ids[:0], int(s.fs.NodeCount()-s.inodeLimit*7/8))
		if s.kernel.PruneNotify(ids) == fuse.ENOSYS {
			return
		}
		// Their forgets need a moment to arrive, and the inodes may all be in use.
		select {
		case <-done:
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func (s *server) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	s.count(opStatFS)
	u, err := s.fs.Usage()
	if err != nil {
		return s.status(fscore.RootIno, err)
	}
	const bytesPerInode = 256 // about what an empty file takes
	room := uint64(u.Available / bytesPerInode)
	*out = fuse.StatfsOut{
		Bsize: fscore.BlockSize, Frsize: fscore.BlockSize, NameLen: fscore.MaxName,
		Blocks: uint64(u.Capacity / fscore.BlockSize),
		Bfree:  uint64(max(u.Capacity-u.Used, 0) / fscore.BlockSize),
		Bavail: uint64(u.Available / fscore.BlockSize),
		Files:  uint64(u.Inodes) + room, Ffree: room,
	}
	return fuse.OK
}
