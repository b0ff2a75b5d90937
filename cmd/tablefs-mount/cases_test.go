//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/testing/need"
)

// slack is how much of the store may stay in use after everything is removed: what it has yet to collect.
const slack = 24 << 20

func (m *mount) awaitUsageNear(start int64) {
	m.t.Helper()
	eventually(m.t, "the space to return", func() bool { return m.usedBytes() < start+slack })
}

func TestOpenButUnlinked(t *testing.T) {
	m := mounted(t)
	start := m.usedBytes()
	f := m.open("file")
	must(t, os.Remove(m.path("file")))
	data := randomBytes(1, scaled(2*slack, 1<<20))
	_, err := f.Write(data)
	must(t, errors.Join(err, f.Truncate(int64(len(data)-1)), f.Chmod(0o400), f.Sync()))
	var stat unix.Stat_t
	must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	got, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<30))
	must(t, errors.Join(err, unix.Fstat(int(f.Fd()), &stat)))
	if !bytes.Equal(got, data[:len(data)-1]) || stat.Nlink != 0 || stat.Mode&0o777 != 0o400 || m.usedInodes() != 2 {
		t.Fatalf("read %d bytes from %+v", len(got), stat)
	}
	m.kill()
	if report := m.check(); report.Orphans != 1 {
		t.Errorf("%d orphans", report.Orphans)
	}
	m.start()
	if m.awaitUsageNear(start); m.usedInodes() != 1 {
		t.Errorf("%d inodes are in use", m.usedInodes())
	}
}

func TestATemporaryFileCanBeGivenAName(t *testing.T) {
	m := mounted(t)
	f, err := os.OpenFile(m.dir, unix.O_TMPFILE|os.O_RDWR, 0o644)
	if errors.Is(err, unix.EOPNOTSUPP) {
		need.Missing(t, "this kernel does not pass O_TMPFILE to FUSE")
	}
	must(t, err)
	_, err = f.WriteString("data")
	must(t, errors.Join(err, unix.Linkat(0, fmt.Sprintf("/proc/self/fd/%d", f.Fd()), 0, m.path("named"), unix.AT_SYMLINK_FOLLOW), f.Close()))
	m.remount()
	m.requireContents("named", []byte("data"))
}

// readEntries returns as many of the next entries as fit in size bytes.
func readEntries(t *testing.T, dir *os.File, size int) (entries []fuse.DirEntry) {
	t.Helper()
	buf := make([]byte, size)
	n, err := unix.Getdents(int(dir.Fd()), buf)
	must(t, err)
	for buf = buf[:n]; len(buf) > 0; {
		var e fuse.DirEntry
		buf = buf[e.Parse(buf):]
		entries = append(entries, e)
	}
	return entries
}

func TestListingPositionsAreStable(t *testing.T) {
	m, files := newMount(t), scaled(10_000, 600)
	m.populate(1, files)
	m.start()
	openDir := func() *os.File {
		dir, err := os.Open(m.path(nth(0)))
		must(t, err)
		t.Cleanup(func() { dir.Close() })
		return dir
	}
	var all []fuse.DirEntry
	dir := openDir()
	for more := readEntries(t, dir, 4096); len(more) > 0; more = readEntries(t, dir, 4096) {
		all = append(all, more...)
	}
	if len(all) != files+2 {
		t.Fatalf("listed %d entries", len(all))
	}
	seekBack := func(step int) {
		for i := len(all) - 2; i >= 0; i -= step {
			_, err := dir.Seek(int64(all[i].Off), io.SeekStart)
			must(t, err)
			if got := readEntries(t, dir, 32)[0]; got != all[i+1] {
				t.Fatalf("after entry %d comes %v, and at first came %v", i, got, all[i+1])
			}
		}
	}
	seekBack(1)
	m.remount() // now neither the kernel nor the server remembers a position
	dir = openDir()
	seekBack(97)

	var seen []string
	dir = openDir()
	for more := readEntries(t, dir, 1000); len(more) > 0; more = readEntries(t, dir, 1000) {
		for _, e := range more {
			if seen = append(seen, e.Name); len(seen) > 2 && len(seen)%100 != 0 { // a few stay, and must not come again
				must(t, unix.Unlinkat(int(dir.Fd()), e.Name, 0))
			}
		}
	}
	if !slices.EqualFunc(seen, all, func(name string, e fuse.DirEntry) bool { return name == e.Name }) {
		t.Errorf("saw %d entries of %d while removing them", len(seen), len(all))
	}
	m.sh("rm n*/*; rmdir n*")
}

func testHugeDirectory(t *testing.T, files int) {
	m := newMount(t)
	m.populate(1, files)
	m.start()
	before := m.stats()
	dir, err := os.Open(m.path(nth(0)))
	must(t, err)
	defer dir.Close()
	if len(readEntries(t, dir, 32<<10)) == 0 {
		t.Fatal("no entries")
	}
	after := m.stats()
	if reads := after.Store.Device.Reads - before.Store.Device.Reads; after.CachedInodes > 1000 || reads > 200 {
		t.Errorf("the start of a listing loaded %d inodes with %d device reads", after.CachedInodes, reads)
	}
	start := time.Now()
	m.sh("ls -f n* | head -1")
	t.Logf("ls -f | head -1 of %d entries: %v, %d inodes cached, %d MiB", files, time.Since(start), m.stats().CachedInodes, m.memory()>>20)
}

func TestAHugeDirectoryIsNotLoadedWhole(t *testing.T) { testHugeDirectory(t, scaled(50_000, 2000)) }

func (m *mount) kernelPrunes() bool {
	var major, minor int
	_, _ = fmt.Sscanf(m.sh("uname -r"), "%d.%d", &major, &minor)
	return major > 6 || major == 6 && minor >= 18
}

func TestCachedInodesAreBounded(t *testing.T) {
	const limit = 150
	m := newMount(t, fmt.Sprint("inode_cache=", limit))
	m.populate(10, 150)
	m.start()
	for range 3 {
		if got, cached := m.sh("find . -type f | wc -l"), m.stats().CachedInodes; got != "1500" || cached > 2*limit {
			t.Fatalf("find saw %s files, and left %d inodes cached", got, cached)
		}
	}
	if !m.kernelPrunes() {
		need.Missing(t, "this kernel cannot be asked to forget inodes that were looked up")
	}
	m.sh("ls -lR >/dev/null")
	eventually(t, "the kernel to forget", func() bool { return m.stats().CachedInodes < 2*limit })
}

func TestRenameIsAtomic(t *testing.T) {
	m := mounted(t)
	version := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 5000) }
	m.write("file", version(0))
	m.sh("mkdir -p a/x b/y; echo 1 >one; echo 2 >two")
	var done atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for !done.Load() {
			if got, err := os.ReadFile(m.path("file")); err != nil || len(got) == 0 || !bytes.Equal(got, version(int(got[0]))) {
				t.Errorf("a reader saw %d bytes: %v", len(got), err)
				return
			}
		}
	})
	for _, pair := range [][2]string{{"a", "b/y/a"}, {"b", "a/x/b"}} {
		wg.Go(func() {
			for !done.Load() {
				if unix.Rename(m.path(pair[0]), m.path(pair[1])) == nil {
					if err := unix.Rename(m.path(pair[1]), m.path(pair[0])); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	var err error
	for i := 0; i < scaled(1000, 100) && err == nil; i++ {
		err = errors.Join(os.WriteFile(m.path("next"), version(i), 0o644), os.Rename(m.path("next"), m.path("file")))
	}
	done.Store(true)
	wg.Wait()
	must(t, err)

	rename := func(from, to string, flags uint) error { return unix.Renameat2(0, m.path(from), 0, m.path(to), flags) }
	wantErr(t, "NOREPLACE", rename("one", "two", unix.RENAME_NOREPLACE), unix.EEXIST)
	wantErr(t, "EXCHANGE with nothing", rename("one", "three", unix.RENAME_EXCHANGE), unix.ENOENT)
	must(t, errors.Join(rename("one", "b/y", unix.RENAME_EXCHANGE), rename("two", "three", unix.RENAME_NOREPLACE)))
	m.remount()
	if got := m.sh("cat b/y three; find . -type d | sort | xargs"); got != "1\n2\n. ./a ./a/x ./b ./one" {
		t.Errorf("got %q", got)
	}
}

func TestRemovingAHugeFile(t *testing.T) {
	m := mounted(t)
	start := m.usedBytes()
	block := randomBytes(1, 4096)
	extents := int64(scaled(12_000, 300))
	for _, crash := range []bool{false, true} {
		f := m.open("huge")
		for i := range extents {
			_, err := f.WriteAt(block, i<<20)
			must(t, err)
		}
		must(t, errors.Join(f.Sync(), f.Close()))
		m.sh("rm huge")
		if crash {
			m.sh("sync .")
			m.kill()
			m.start()
		}
		m.awaitUsageNear(start)
	}
}

func TestAttributesAreCopiedAndACLsRefused(t *testing.T) {
	needPrograms(t, "rsync", "setfacl", "setfattr")
	m := mounted(t)
	if output, err := m.shAs(nil, `mkdir "$BASE/src"; cd "$BASE/src"
		for mode in 444 664 755; do echo x >$mode; setfattr -n user.mode -v $mode $mode; chmod $mode $mode; done
		cp -a . ../acl; setfacl -m u:4242:r ../acl/*`); err != nil {
		need.Missing(t, "the host has no attributes or ACLs: %s", output)
	}
	m.sh(`cp -a "$BASE/src" cp; rsync -aX "$BASE/src/" rsync; rsync -aX "$BASE/acl/" rsync-acl`)
	for _, script := range []string{`cp -a "$BASE/acl" cp-acl`, "setfacl -m u:4242:r cp/444"} {
		if output, err := m.shAs(nil, script); err == nil || !strings.Contains(output, "not supported") {
			t.Errorf("%s was not plainly refused: %v: %s", script, err, output)
		}
	}
	m.remount()
	const describe = "; stat -c '%n %a %u %y' *; getfattr -d *"
	want := m.sh(`cd "$BASE/src"` + describe)
	for _, dir := range []string{"cp", "rsync", "rsync-acl", "cp-acl"} {
		if got := m.sh("cd " + dir + describe); got != want {
			t.Errorf("%s:\n%s\nwant:\n%s", dir, got, want)
		}
	}
}

func TestDfReturnsToItsStart(t *testing.T) {
	m := mounted(t)
	start := m.usedBytes()
	m.sh(fmt.Sprintf(`cd "$BASE"; mkdir src; head -c %d /dev/urandom | split -b 100000 - src/`, scaled(20<<20, 1<<20)))
	for round := range 3 {
		m.sh(fmt.Sprintf(`cp -r "$BASE/src" r%d; cp -r "$BASE/src/." r0; rm r%[1]d/a*`, round))
		if round == 1 {
			m.kill()
			m.start()
		}
	}
	// A removed file counts until the kernel has forgotten it, which nobody waits for.
	found := m.sh("sync .; find . | wc -l")
	eventually(t, "df -i to show "+found+" inodes", func() bool { return fmt.Sprint(m.usedInodes()) == found })
	m.sh("rm -r r*")
	m.awaitUsageNear(start)
	eventually(t, "the inodes to return", func() bool { return m.usedInodes() == 1 })
}

// Package unix does not retry after EINTR, as package os would.
func TestSignalsDoNotFailCalls(t *testing.T) {
	m := mounted(t)
	signal.Notify(make(chan os.Signal, 1), unix.SIGUSR1)
	var done atomic.Bool
	defer done.Store(true)
	go func() {
		for ; !done.Load(); time.Sleep(20 * time.Microsecond) {
			threads, _ := os.ReadDir("/proc/self/task")
			for _, thread := range threads {
				var id int
				_, _ = fmt.Sscan(thread.Name(), &id)
				_ = unix.Tgkill(os.Getpid(), id, unix.SIGUSR1)
			}
		}
	}()
	for i := range scaled(1000, 100) {
		fd, err := unix.Open(m.path(nth(i)), unix.O_CREAT|unix.O_EXCL|unix.O_RDWR, 0o644)
		must(t, err)
		_, err = unix.Write(fd, []byte("data"))
		must(t, errors.Join(err, unix.Fchmod(fd, 0o600), unix.Close(fd), unix.Rename(m.path(nth(i)), m.path("last")), syscall.Statfs(m.dir, new(syscall.Statfs_t))))
	}
}
