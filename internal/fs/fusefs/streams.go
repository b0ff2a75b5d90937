package fusefs

import "sync"

const (
	// maxRequest is the size of the largest read or write.
	maxRequest = 1 << 20
	// readAhead is the kernel's window for sequential reads.
	readAhead = 2 * maxRequest
	// streamLag is how far behind the newest read a stream's pages are left alone. The kernel reads at most two windows
	// ahead of its reader, and POSIX_FADV_SEQUENTIAL doubles the window.
	streamLag = 4*readAhead + 2*maxRequest
	// streamStep is the least that is dropped at a time.
	streamStep = 2 << 20
	// minStreamed is the size of the smallest file that is not cached by its first reading.
	minStreamed = 64 << 20
	// maxStreams bounds the files that are remembered.
	maxStreams = 1024
)

// A pageRange is bytes of a file that the kernel has cached.
type pageRange struct {
	ino        uint64
	start, end int64
}

// streams finds the pages that a reader has left behind on its first way through a large file. The kernel would keep
// them, although the store's own files are cached too, and would take fresh memory for each next page.
//
// Only pages that the stream itself fetched are named. A file is left to the kernel for good once a dropped page is
// wanted again, so one that is in real use gets cached.
type streams struct {
	mu    sync.Mutex
	files map[uint64]*stream
}

// A stream is reads that follow one another. Neighbours may arrive in either order.
type stream struct {
	start, end int64
	fetched    int64 // of the bytes from start to end
	solid      int64 // where end was when it last had no gap before it
	dropped    int64 // the end of the last range named, or 0
	kept       bool  // nothing more is to be dropped
}

// note records that the kernel has fetched r, and returns what it should now drop, if anything.
func (t *streams) note(r pageRange) (behind pageRange, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.of(r.ino)
	switch {
	case s.kept || r.start < s.dropped:
		s.kept = true
		return pageRange{}, false
	case r.start < s.start-streamLag || r.end > s.solid+streamLag:
		s.start, s.end, s.solid, s.fetched = r.start, r.start, r.start, 0
	case r.start < s.start:
		return pageRange{}, false
	}
	s.end, s.fetched = max(s.end, r.end), s.fetched+r.end-r.start
	if s.fetched != s.end-s.start {
		return pageRange{}, false
	}
	s.solid = s.end
	behind = pageRange{r.ino, max(s.start, s.dropped), s.end - streamLag}
	if behind.end-behind.start < streamStep {
		return pageRange{}, false
	}
	s.dropped = behind.end
	return behind, true
}

// keep leaves a file's pages to the kernel from now on.
func (t *streams) keep(ino uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.of(ino).kept = true
}

func (t *streams) of(ino uint64) *stream {
	s := t.files[ino]
	if s == nil {
		if t.files == nil || len(t.files) >= maxStreams {
			t.files = map[uint64]*stream{}
		}
		s = new(stream)
		t.files[ino] = s
	}
	return s
}
