package fusefs

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// A pageGuard watches the requests that move pages between the kernel's cache and the server. A page that was changed
// through a shared mapping exists only in that cache, and its program was never going to hear of a failure. So the guard
// counts those that could not be stored, and lets a mount that is ending empty the cache for good.
type pageGuard struct {
	closed atomic.Bool // no more pages may enter the cache
	// begun and ended count the writes of mapped pages, and lost the bytes of those that failed.
	begun, ended, lost atomic.Int64
	cause              atomic.Int32 // the errno of the last that failed
}

func (g *pageGuard) around(next handler) handler {
	return func(request, reply []byte) int {
		header, _ := overlay[fuse.InHeader](request)
		if header.Opcode != fuseRead && header.Opcode != fuseWrite {
			return next(request, reply)
		}
		in, _ := overlay[fuse.WriteIn](request) // a read has the same layout
		out, body := overlay[fuse.OutHeader](reply)
		switch {
		case header.Opcode == fuseWrite && in.WriteFlags&fuse.WRITE_CACHE != 0:
			g.begun.Add(1)
			defer g.ended.Add(1)
			n := next(request, reply)
			if out.Status != 0 {
				g.cause.Store(-out.Status)
				g.lost.Add(int64(in.Size))
			}
			return n
		case g.closed.Load():
			n := len(reply) - len(body)
			*out = fuse.OutHeader{Length: uint32(n), Status: -int32(unix.ENOTCONN), Unique: header.Unique}
			return n
		}
		return next(request, reply)
	}
}

// awaitQuiet returns once mapped pages have stopped arriving.
func (g *pageGuard) awaitQuiet() {
	const quiet = 50 * time.Millisecond
	for seen := int64(0); seen != g.begun.Load(); time.Sleep(quiet) {
		seen = g.ended.Load()
	}
}

// End takes the mount out of the tree, even if it is busy, and returns once the file system has all that programs wrote.
// Those that are still inside get ENOTCONN for contents from then on, or SIGBUS through a mapping.
func (m *Mount) End() error {
	if m.isDone() {
		return nil
	}
	m.wasEnded = true
	err := m.detachEverywhere()
	m.emptyCache()
	return err
}

// Losses reports what programs wrote and the file system did not get. Call it after End. It may take a moment, and
// clears away a mount whose connection was cut.
func (m *Mount) Losses() (err error) {
	if !m.wasEnded {
		err = m.explainEnd()
	}
	if lost := m.guard.lost.Load(); lost > 0 {
		err = errors.Join(err, fmt.Errorf("%d bytes that programs changed through shared mappings could not be stored: %w",
			lost, unix.Errno(m.guard.cause.Load())))
	}
	return err
}

func (m *Mount) isDone() bool {
	select {
	case <-m.done:
		return true
	default:
		return false
	}
}

// emptyCache has the kernel unmap and drop every page, for which it first writes those that are dirty, and waits for
// the reply. syncfs would not do: on FUSE it returns once the writes are queued, a program can dirty its pages again
// straight away, and after "umount -l" there is no path to call it on.
func (m *Mount) emptyCache() {
	m.guard.closed.Store(true)
	for _, ino := range m.server.fs.SampleNodes(nil, math.MaxInt32) {
		if m.isDone() {
			return
		}
		const wholeFile = 0
		m.server.kernel.InodeNotify(ino, 0, wholeFile)
	}
	// Older kernels count a page as written when they have queued a copy, so they did not wait for their own write-back.
	m.guard.awaitQuiet()
}

// detachEverywhere goes by the device number, since the mount may have been moved or bound elsewhere, and its first
// directory may hold another by now.
func (m *Mount) detachEverywhere() error {
	places, err := mounttab.WithDevice(m.entry.Device)
	for _, place := range slices.Backward(places) {
		switch top, topErr := mounttab.At(place.Dir); {
		case topErr != nil || m.isDone(): // it went with one of the others
		case top.Device == m.entry.Device:
			err = errors.Join(err, detach(place.Dir))
		case m.isAt(place.Dir):
			err = errors.Join(err, fmt.Errorf("cannot unmount %q, which %q covers: unmount both", place.Dir, top.Source))
		}
	}
	return err
}

func (m *Mount) isAt(dir string) bool {
	places, _ := mounttab.WithDevice(m.entry.Device)
	return slices.ContainsFunc(places, func(e mounttab.Entry) bool { return e.Dir == dir })
}

// explainEnd tells an unmount, after which the kernel has nothing unwritten, from a connection that was cut. The server
// reads the same error after both, but only a cut one leaves the mount or its mappings behind.
func (m *Mount) explainEnd() error {
	if m.readErr != nil {
		return m.clearRemains(m.readErr)
	}
	// "umount -f" cuts the connection of an idle mount too, just before it takes that away.
	const patience, pause = time.Second, 10 * time.Millisecond
	for since := time.Now(); m.isInUse() && time.Since(since) < patience; {
		time.Sleep(pause)
	}
	// The kernel may also be slow to free a large cache.
	if m.isInUse() && (len(m.remains()) > 0 || isMapped(m.entry.Device)) {
		return m.clearRemains(errors.New(`it was cut off while in use, as by "umount -f"`))
	}
	return nil
}

// isInUse reports whether the kernel still has the file system, in the tree or not.
func (m *Mount) isInUse() bool {
	if m.backing == nil {
		return len(m.remains()) > 0
	}
	now, err := os.Stat(m.backingDir())
	return err == nil && os.SameFile(now, m.backing)
}

// isMapped reports whether any process that this one may look at has a shared mapping of a file on a device.
func isMapped(device string) bool {
	var major, minor uint32
	_, _ = fmt.Sscanf(device, "%d:%d", &major, &minor)
	shared := regexp.MustCompile(fmt.Sprintf(`(?m)^\S+ ...s \S+ %02x:%02x `, major, minor))
	paths, _ := filepath.Glob("/proc/[0-9]*/maps")
	return slices.ContainsFunc(paths, func(path string) bool {
		mappings, _ := os.ReadFile(path)
		return shared.Match(mappings)
	})
}

// remains returns the mount's entries once it is done. Its device number may be another's by then.
func (m *Mount) remains() []mounttab.Entry {
	places, _ := mounttab.WithDevice(m.entry.Device)
	return slices.DeleteFunc(places, func(e mounttab.Entry) bool {
		top, err := mounttab.At(e.Dir)
		isOurs := err == nil && top == e && e.Source == m.entry.Source
		return !isOurs || m.readErr == nil && !e.IsDead()
	})
}

func (m *Mount) clearRemains(cause error) error {
	err := fmt.Errorf("the mount has ended, and what programs had changed through shared mappings may be lost: %w", cause)
	for _, place := range slices.Backward(m.remains()) {
		err = errors.Join(err, detach(place.Dir))
	}
	return err
}
