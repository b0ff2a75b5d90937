// Package pagecache keeps the kernel's old pages of a file from undoing a change that bypassed them.
//
// After such a change the server has the kernel drop the pages. But the kernel first writes back, whole, any that a
// mapping has changed, and it may be doing so already. Dropping them before the change as well does not help, since a
// busy mapping fetches its page again at once. So a File remembers which bytes are newer than the kernel's pages, and
// leaves those out of a write-back. It forgets them when the kernel fetches the page, which it does only after the old
// one is gone and written back.
package pagecache

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
)

// A Span is the bytes of a file from Start up to End.
type Span struct{ Start, End int64 }

func (s Span) overlaps(other Span) bool { return s.Start < other.End && other.Start < s.End }

// PageSize is the kernel's.
var PageSize = int64(os.Getpagesize())

// Pages widens s to whole pages.
func (s Span) Pages() Span {
	return Span{s.Start / PageSize * PageSize, (s.End + PageSize - 1) / PageSize * PageSize}
}

// maxNewer bounds the spans that a file remembers. The oldest go first: their pages were dropped long ago.
const maxNewer = 1024

// A File is what the server knows of the kernel's pages of one file. The zero value is a file that has none.
// It is safe for many goroutines. The functions that its methods take must not wait for the kernel.
type File struct {
	pages atomic.Pointer[pages] // nil until the kernel may have some
}

type pages struct {
	// mu is held across each transfer, so that newer is in step with the file's contents.
	mu    sync.RWMutex
	newer []Span // disjoint, oldest first
}

// InUse reports whether the kernel may have pages of the file.
func (f *File) InUse() bool { return f.pages.Load() != nil }

func (f *File) use() *pages {
	if !f.InUse() {
		f.pages.CompareAndSwap(nil, new(pages))
	}
	return f.pages.Load()
}

// Fill runs read, which fetches s for the kernel's cache.
func (f *File) Fill(s Span, read func() error) error { return f.use().refresh(s.Pages(), read) }

// WriteThrough runs write, which stores bytes that the kernel has also put in its cache.
func (f *File) WriteThrough(s Span, write func() error) error { return f.use().refresh(s, write) }

// refresh runs a transfer after which the kernel's copy of s is current.
func (p *pages) refresh(s Span, transfer func() error) error {
	p.mu.RLock()
	if !slices.ContainsFunc(p.newer, s.overlaps) {
		defer p.mu.RUnlock()
		return transfer()
	}
	p.mu.RUnlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.newer = without(p.newer, s)
	return transfer()
}

// WriteBack calls write for each part of s, which a mapping has changed, that the file has no newer bytes for.
func (f *File) WriteBack(s Span, write func(part Span) error) error {
	p := f.use()
	p.mu.RLock()
	defer p.mu.RUnlock()
	parts := []Span{s}
	for _, newer := range p.newer {
		parts = without(parts, newer)
	}
	for _, part := range parts {
		if err := write(part); err != nil {
			return err
		}
	}
	return nil
}

// WritePast is Change for a write, which costs nothing extra while the kernel has no pages. It may run write twice.
// It reports whether the caller must have the kernel drop s.
func (f *File) WritePast(s Span, write func() error) (stale bool, err error) {
	if !f.InUse() {
		if err := write(); err != nil || !f.InUse() {
			return false, err
		}
		// The first page was fetched meanwhile, and may even have been written back.
	}
	return true, f.Change(s, write)
}

// Change runs change, which alters s behind the kernel's cache. The caller must then have the kernel drop s.
func (f *File) Change(s Span, change func() error) error {
	p := f.use()
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := change(); err != nil {
		return err
	}
	p.newer = append(without(p.newer, s), s)
	p.newer = p.newer[max(len(p.newer)-maxNewer, 0):]
	return nil
}

// without takes cut out of spans, in place.
func without(spans []Span, cut Span) []Span {
	for i := len(spans) - 1; i >= 0; i-- {
		s := spans[i]
		if !s.overlaps(cut) {
			continue
		}
		rest := make([]Span, 0, 2)
		if s.Start < cut.Start {
			rest = append(rest, Span{s.Start, cut.Start})
		}
		if cut.End < s.End {
			rest = append(rest, Span{cut.End, s.End})
		}
		spans = slices.Replace(spans, i, i+1, rest...)
	}
	return spans
}
