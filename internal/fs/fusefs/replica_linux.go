package fusefs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// replicaValidity is how long the kernel may cache a replica's entries, misses and attributes, in seconds.
const replicaValidity = 1

// openOnReplica keeps listings and contents out of the kernel's cache. The kernel could tell that its pages are old
// only by the size and the modification time, which a writer can set back, and one read could join old and new pages.
//
// If the name that the kernel remembered was of a file that is gone, ESTALE makes it look the name up again.
func (s *server) openOnReplica(in *fuse.OpenIn, out *fuse.OpenOut, flags uint32) fuse.Status {
	out.OpenFlags = flags
	return s.status(in.NodeId, s.fs.Update(s.node(opOpen, in.NodeId)))
}

// recountLoop keeps a replica's count of inodes recent, so that statfs need not wait for the device.
func (s *server) recountLoop(done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case <-time.After(replicaValidity * time.Second):
			_ = s.fs.Recount() // the last count stays
		}
	}
}
