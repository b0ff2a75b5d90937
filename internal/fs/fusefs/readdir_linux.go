package fusefs

import (
	"bytes"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// The least room that an entry takes in a reply.
const (
	plainEntrySize = 32
	plusEntrySize  = 160
)

func (s *server) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if s.fs.Follows() {
		return s.openOnReplica(in, out, 0)
	}
	s.count(opOpen)
	if s.kernelFlags&fuse.CAP_NO_OPENDIR_SUPPORT != 0 {
		return fuse.ENOSYS // never ask again
	}
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	return fuse.OK
}

func (s *server) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.status(in.NodeId, s.readDir(in, out, false))
}

func (s *server) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.status(in.NodeId, s.readDir(in, out, true))
}

func (s *server) readDir(in *fuse.ReadIn, out *fuse.DirEntryList, plus bool) error {
	dir := s.node(opReadDir, in.NodeId)
	add := func(e fuse.DirEntry) (entry *fuse.EntryOut, fits bool) {
		if !plus {
			return nil, out.AddDirEntry(e)
		}
		entry = out.AddDirLookupEntry(e)
		return entry, entry != nil
	}
	// The kernel's buffer is a page or more, so these two fit.
	if in.Offset < afterDot {
		s.noteRead(dir)
		add(fuse.DirEntry{Name: ".", Ino: dir.Ino(), Mode: fscore.TypeDir, Off: afterDot})
	}
	if in.Offset < afterDotDot {
		add(fuse.DirEntry{Name: "..", Ino: dir.ParentIno(), Mode: fscore.TypeDir, Off: afterDotDot})
	}
	if in.Offset >= math.MaxInt64 {
		return nil
	}

	opts := fscore.ListOptions{Expect: int(in.Size / plainEntrySize)}
	if plus {
		// With as many inodes known as the limit allows, a listing gives names and types alone.
		opts.Expect, opts.Nodes = int(in.Size/plusEntrySize), s.fs.NodeCount() < s.inodeLimit
	}
	if in.Offset > afterDotDot {
		var err error
		if opts.From, err = s.nameAfter(dir, in.Offset); err != nil {
			return err
		}
	}
	listed := newPage(dir.Ino())
	err := s.fs.List(dir, opts, func(e *fscore.Entry) bool {
		position := positionOf(e.Name)
		entry, fits := add(fuse.DirEntry{Name: borrowString(e.Name), Ino: e.Ino, Mode: e.Type, Off: position})
		if !fits {
			return false
		}
		listed.add(position, e.Name)
		if opts.Nodes {
			// A damaged entry is listed without attributes, and fails when it is looked up.
			if n, err := e.Node(); err == nil {
				s.fillEntry(entry, n)
			}
		}
		return true
	})
	if len(listed.positions) > 0 {
		err = nil // the kernel must count the lookups so far; the next request meets the error again
	}
	s.pages.keep(listed)
	return err
}

// nameAfter returns the least name that can follow a position.
func (s *server) nameAfter(dir *fscore.Node, position uint64) ([]byte, error) {
	name, found := s.pages.resolve(nil, dir.Ino(), position)
	if found {
		return append(name, 0), nil
	}
	// If the name is both forgotten and removed, the listing goes on from its prefix: it may repeat, but never skips.
	prefix := prefixOf(position)
	name = prefix
	err := s.fs.List(dir, fscore.ListOptions{From: prefix}, func(e *fscore.Entry) bool {
		if positionOf(e.Name) == position {
			name = append(bytes.Clone(e.Name), 0)
			return false
		}
		return bytes.HasPrefix(e.Name, prefix)
	})
	return name, err
}
