//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
)

var page = os.Getpagesize()

func (m *mount) openWith(name string, flags int) *os.File {
	m.t.Helper()
	f, err := os.OpenFile(m.path(name), flags, 0o644)
	must(m.t, err)
	m.t.Cleanup(func() { f.Close() })
	return f
}

// mapShared maps the start of a file, or fresh memory if that is nil, until the test ends.
func mapShared(t testing.TB, f *os.File, size int) []byte {
	t.Helper()
	fd, flags := -1, unix.MAP_SHARED|unix.MAP_ANONYMOUS
	if f != nil {
		fd, flags = int(f.Fd()), unix.MAP_SHARED
	}
	mapping, err := unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, flags)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(mapping)) })
	return mapping
}

// repeat calls each step again and again, side by side, until stop is called.
func repeat(steps ...func()) (stop func()) {
	var done atomic.Bool
	var wg sync.WaitGroup
	for _, step := range steps {
		wg.Go(func() {
			for !done.Load() {
				step()
			}
		})
	}
	return func() {
		done.Store(true)
		wg.Wait()
	}
}

// The first depth is that of xfstests' generic/451. The second is more than the kernel sends the server at once.
func TestCachedReadsFollowAsynchronousDirectWrites(t *testing.T) {
	for _, depth := range []int{1, 160} {
		t.Run(fmt.Sprint("depth ", depth), func(t *testing.T) {
			m := mounted(t)
			block := 4 * page
			m.write("file", make([]byte, depth*block))
			reader, queue := m.open("file"), newAIOQueue(t, m.openWith("file", os.O_RDWR|unix.O_DIRECT), depth)
			var readers []func()
			for i := range 3 {
				f, buf, next := m.open("file"), make([]byte, block), i*depth/3
				readers = append(readers, func() {
					next = (next + depth - 1) % depth
					_, _ = f.ReadAt(buf, int64(next*block))
				})
			}
			defer repeat(readers...)()

			want, got := mapShared(t, nil, depth*block), make([]byte, block)
			for round := range scaled(1000, 300)/depth + 10 {
				copy(want, randomBytes(uint64(round), len(want)))
				for off := 0; off < len(want); off += block {
					queue.startWrite(want[off:][:block], off)
				}
				for range depth {
					off := queue.await()
					if _, err := reader.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, want[off:][:block]) {
						t.Fatalf("round %d: a read at %d misses a write that has ended: %v", round, off, err)
					}
				}
			}
		})
	}
}

// The two kinds of descriptor whose writes bypass the kernel's cache.
var bypassingFlags = map[string]int{"created write-only": os.O_CREATE | os.O_WRONLY, "direct": os.O_CREATE | os.O_RDWR | unix.O_DIRECT}

func TestAWriteOutlivesADirtyMappedPage(t *testing.T) {
	m := mounted(t)
	for name, flags := range bypassingFlags {
		w := m.openWith(name, flags)
		must(t, w.Truncate(int64(page)))
		mapping := mapShared(t, m.open(name), page)
		copy(mapping, bytes.Repeat([]byte("m"), page))
		_, err := w.WriteAt([]byte("written"), 3)
		must(t, errors.Join(err, unix.Msync(mapping, unix.MS_SYNC)))
		if got := string(mapping[:12]); got != "mmmwrittenmm" {
			t.Errorf("%s: the mapping has %q", name, got)
		}
		// The same bytes can be changed through the mapping afterwards.
		mapping[3] = 'W'
		must(t, unix.Msync(mapping, unix.MS_SYNC))
		got := make([]byte, 12)
		if _, err := m.openWith(name, os.O_RDONLY|unix.O_DIRECT).ReadAt(got, 0); string(got) != "mmmWrittenmm" {
			t.Errorf("%s: the store has %q: %v", name, got, err)
		}
	}
}

// One half of a page is changed by writes, and the other through a mapping.
func TestWritesAndAMappingShareAPage(t *testing.T) {
	m := mounted(t)
	for name, flags := range bypassingFlags {
		w := m.openWith(name, flags)
		must(t, w.Truncate(int64(page)))
		reader := m.open(name)
		mapped := mapShared(t, reader, page)
		counter, stores := mapped[page/2:], uint64(0)
		stop := repeat(func() {
			if got := binary.BigEndian.Uint64(counter); got != stores {
				t.Errorf("%s: the mapping has %d after storing %d", name, got, stores)
			}
			stores++
			binary.BigEndian.PutUint64(counter, stores)
			if stores%4 == 0 {
				_ = unix.SyncFileRange(int(reader.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
			}
		})
		got := make([]byte, 8)
		for i := range uint64(scaled(1000, 200)) {
			want := binary.BigEndian.AppendUint64(nil, i)
			_, writeErr := w.WriteAt(want, 0)
			_, readErr := reader.ReadAt(got, 0)
			if err := errors.Join(writeErr, readErr); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: read %x after writing %x: %v", name, got, want, err)
				break
			}
		}
		stop()
	}
}

// A page that a mapping changes while bytes are inserted must not be written back over what has moved there.
func TestAnInsertBesideABusyMapping(t *testing.T) {
	m := mounted(t)
	want := randomBytes(1, 2*page)
	m.write("file", want)
	f := m.open("file")
	mapping := mapShared(t, f, page)
	stop := repeat(func() { mapping[0]++ })
	for range scaled(300, 50) {
		if err := fsioctl.Insert(f, 1, []byte("x")); err != nil {
			t.Error(err)
		}
		want = append([]byte{0, 'x'}, want[1:]...)
	}
	stop()
	want[0] = mapping[0]
	m.requireContents("file", want)
}

// cp and tar skip what lseek calls a hole.
func TestSeekFindsWhatAMappingPutInAHole(t *testing.T) {
	m := mounted(t)
	f := m.open("file")
	must(t, f.Truncate(int64(64*page)))
	mapping := mapShared(t, f, 64*page)
	mapping[10*page] = 1
	if off, err := f.Seek(0, unix.SEEK_DATA); off != int64(10*page) {
		t.Errorf("the data starts at %d: %v", off, err)
	}
	mapping[11*page] = 1
	if off, err := f.Seek(int64(10*page), unix.SEEK_HOLE); off != int64(12*page) {
		t.Errorf("the next hole starts at %d: %v", off, err)
	}
}
