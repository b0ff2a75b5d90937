package fusefs

import (
	"sync"
	"time"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/pagecache"
)

const (
	// maxBackground is how many requests the kernel sends at once that no thread waits for directly: read-ahead,
	// write-back and asynchronous transfers. Further ones wait in the kernel, with their pages locked.
	maxBackground = 64
	// fewWaiting is fewer than any kernel sends at once by default, so this many writes may wait without a time limit.
	fewWaiting = 8
	// spanPatience is how long a write waits for locked pages before it suspects that they wait for it.
	spanPatience = 2 * time.Second
	// pagePatience is far more than the kernel needs to drop a page that nobody has locked.
	pagePatience = 20 * time.Millisecond
)

// dropPages has the kernel write back and free its pages of a span. That waits for any request that has one locked.
func (s *server) dropPages(n *fscore.Node, span pagecache.Span) {
	if span.Start < span.End { // the kernel takes no length to mean the rest of the file
		s.kernel.InodeNotify(n.Ino(), span.Start, span.End-span.Start)
	}
}

// dropWrittenPages is dropPages for a write, which may be one of the kernel's maxBackground.
//
// If all of those waited for a page that is locked for a further one, none would ever end. So the last drops each page
// by itself, and leaves behind those that stay locked: their reads are still to come, and will fetch the new bytes.
// The system may have lowered the limit unseen, so a write that waits for long does the same.
func (s *server) dropWrittenPages(n *fscore.Node, span pagecache.Span) {
	defer s.dropping.Add(-1)
	waiting := s.dropping.Add(1)
	if waiting <= fewWaiting {
		s.dropPages(n, span) // a time limit would cost a goroutine
		return
	}
	if waiting < maxBackground && endsWithin(spanPatience, func() { s.dropPages(n, span) }) {
		return
	}
	var drops sync.WaitGroup
	for off := span.Pages().Start; off < span.End; off += pagecache.PageSize {
		drops.Go(func() { s.dropPages(n, pagecache.Span{Start: off, End: off + pagecache.PageSize}) })
	}
	endsWithin(pagePatience, drops.Wait)
}

// endsWithin reports whether work ends in time. If not, it goes on by itself.
func endsWithin(limit time.Duration, work func()) bool {
	done := make(chan struct{})
	go func() {
		work()
		close(done)
	}()
	select {
	case <-done:
		return true
	case <-time.After(limit):
		return false
	}
}

// seek is FS.Seek for a file whose holes a mapping may have filled. The kernel does not write such pages back first, so
// each hole that the answer rests on is dropped from its cache, and the question asked again.
func (s *server) seek(n *fscore.Node, off int64, hole bool) (int64, error) {
	if !n.Cache.InUse() {
		return s.fs.Seek(n, off, hole)
	}
	if !hole {
		s.dropHole(n, off)
		return s.fs.Seek(n, off, false)
	}
	for dropped := int64(-1); ; dropped = off {
		var err error
		if off, err = s.fs.Seek(n, off, true); err != nil || off == dropped {
			return off, err
		}
		if !s.dropHole(n, off) {
			return off, nil
		}
	}
}

// dropHole drops the pages from off to the next stored data, and reports whether there is such a hole.
func (s *server) dropHole(n *fscore.Node, off int64) bool {
	end, err := s.fs.Seek(n, off, false)
	if err != nil {
		end = n.Attr().Size
	}
	if off < 0 || off >= end {
		return false
	}
	s.dropPages(n, pagecache.Span{Start: off, End: end})
	return true
}
