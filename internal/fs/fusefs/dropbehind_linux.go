package fusefs

import (
	"bytes"
	"fmt"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// dropBehind follows the reads that fill the kernel's cache with a large file, and has dropLoop free what lies behind.
func (s *server) dropBehind(n *fscore.Node, in *fuse.ReadIn) {
	if in.Flags&unix.O_DIRECT != 0 || in.ReadFlags&fuse.READ_LOCKOWNER != 0 || s.fs.Follows() || n.Attr().Size < minStreamed {
		return
	}
	if in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
		s.streams.keep(n.Ino())
		return
	}
	if behind, ok := s.streams.note(pageRange{n.Ino(), int64(in.Offset), int64(in.Offset) + int64(in.Size)}); ok {
		select {
		case s.passed <- passedPages{behind, in.Pid}:
		default: // they stay cached
		}
	}
}

// passedPages are pages that the thread reader has left behind.
type passedPages struct {
	pageRange
	reader uint32
}

// dropLoop is no worker, because dropping a page waits for any request that has it locked.
func (s *server) dropLoop(done <-chan struct{}) {
	// What was found for a stream holds for as long as it goes on.
	var (
		ino    uint64
		next   int64
		mapped bool
	)
	for {
		select {
		case <-done:
			return
		case p := <-s.passed:
			if p.ino != ino || p.start != next {
				mapped = mayHaveMapped(p.reader, p.ino)
			}
			if ino, next = p.ino, p.end; mapped {
				s.streams.keep(p.ino)
			} else {
				s.kernel.InodeNotify(p.ino, p.start, p.end-p.start)
			}
		}
	}
}

// mayHaveMapped reports whether a thread may be reading through a mapping, which keeps using its pages and may have
// locked them. A request does not tell. An inode of that number on another file system counts too.
func mayHaveMapped(thread uint32, ino uint64) bool {
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", thread))
	return err != nil || bytes.Contains(maps, fmt.Appendf(nil, " %d ", ino))
}
