//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// requireRequests runs a script and fails if it takes more requests of any kind than allowed, beyond a few for the shell.
// Forgets are not counted, since nobody waits for them.
func (m *mount) requireRequests(script string, allowed map[string]uint64) {
	m.t.Helper()
	const few = 6
	before := m.stats().Requests
	m.sh(script)
	for op, count := range m.stats().Requests {
		if count -= before[op]; op != "forget" && count > allowed[op]+few {
			m.t.Errorf("%s: %d %s requests, and %d are allowed", script, count, op, allowed[op])
		}
	}
}

func TestRequestCounts(t *testing.T) {
	needPrograms(t, "tar")
	const dirs, files = 10, 200
	m := mounted(t)
	m.sh(`cd "$BASE"; for d in $(seq 10); do
		mkdir -p tree/$d; for f in $(seq 20); do echo data >tree/$d/$f; done; ln -s 1 tree/$d/link
	done; tar cf tree.tar tree`)
	// Where the kernel checks permissions, it asks for a directory's attributes after each change of it.
	var perChange uint64
	if os.Geteuid() != 0 {
		perChange = files + 2*dirs
	}
	const entries = files + 2*dirs
	m.requireRequests(`tar xf "$BASE/tree.tar"`, map[string]uint64{
		"lookup": entries + dirs, "create": entries, "write": files, "setattr": 3 * entries, "getxattr": entries + dirs,
		"setxattr": dirs, "getattr": 3*dirs + perChange,
	})
	m.remount()
	m.requireRequests("find . >/dev/null", map[string]uint64{"readdir": 2 * dirs, "getattr": dirs})
	m.requireRequests("ls -lR >/dev/null", map[string]uint64{"readlink": dirs, "getattr": dirs})
	m.requireRequests("cat tree/*/* >/dev/null", map[string]uint64{"read": files, "getattr": 2 * dirs})
	m.requireRequests("cat tree/*/* >/dev/null", map[string]uint64{"getattr": files}) // the reads may have changed access times
	m.requireRequests("find . >/dev/null; ls -lR >/dev/null; cat tree/*/* >/dev/null; for i in $(seq 50); do test ! -e missing; done", nil)
	m.remount()
	m.requireRequests("rm -r tree", map[string]uint64{"unlink": entries, "readdir": 3 * dirs, "getattr": 2*dirs + perChange})

	const mib = 32
	m.requireRequests(fmt.Sprintf("dd if=/dev/zero of=big bs=1M count=%d", mib), map[string]uint64{"write": mib})
	m.remount()
	reads := uint64(mib + 4)
	if _, err := m.shAs(nil, "test -w /sys/class/bdi/$(mountpoint -d .)/read_ahead_kb"); err != nil {
		reads = 8 * mib
	}
	m.requireRequests("cat big >/dev/null", map[string]uint64{"read": reads})
}

func TestALargeFileIsCachedByItsSecondReading(t *testing.T) {
	needPrograms(t, "fincore")
	const size = 64 << 20
	m := mounted(t)
	m.sh(fmt.Sprintf("truncate -s %d streamed mapped; printf end >>streamed", size))
	want := append(make([]byte, size), "end"...)
	cached := func(name string) int {
		n, err := strconv.Atoi(m.sh("fincore --bytes --noheadings --output RES " + name))
		must(t, err)
		return n
	}

	// A mapping keeps its pages. Drops are made in order, so any of this file come before those awaited below.
	f, err := os.Open(m.path("mapped"))
	must(t, err)
	defer f.Close()
	mapping, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	defer func() { must(t, unix.Munmap(mapping)) }()
	if !bytes.Equal(mapping, want[:size]) {
		t.Fatal("the mapping is not all zeros")
	}
	m.requireContents("streamed", want)
	eventually(t, "the pages behind the reader to go", func() bool { return cached("streamed") < size/2 })
	if got := cached("mapped"); got != size {
		t.Errorf("%d bytes of the mapped file are cached", got)
	}
	m.requireContents("streamed", want)
	m.requireContents("streamed", want) // the second reading may have run into the last drops of the first
	m.requireRequests("cat streamed >/dev/null", nil)
}

func TestDirectReadKeepsOnlyLargeFilesOutOfTheCache(t *testing.T) {
	needPrograms(t, "fincore")
	const mib = 64
	m := mounted(t, "direct_read")
	if strings.Contains(m.log.String(), "direct_read needs") {
		t.Skip("the kernel is too old")
	}
	m.sh(fmt.Sprintf("truncate -s %dM large; truncate -s 1M small; cat small >/dev/null", mib))
	// A read of a whole request's length takes two if its buffer does not start on a page.
	m.requireRequests("dd if=large of=/dev/null bs=1M; cat small >/dev/null", map[string]uint64{"read": 2 * mib})
	if got := strings.Fields(m.sh("fincore --bytes --noheadings --output RES large small")); got[0] != "0" || got[1] == "0" {
		t.Errorf("of the large and the small file, %s bytes are cached", got)
	}

	// The reader sees what a mapping has changed, and may map the file itself.
	reader, writer := m.openWith("large", os.O_RDONLY), m.open("large")
	written, err := unix.Mmap(int(writer.Fd()), 0, 1<<20, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	copy(written[5000:], "mapped")
	got := make([]byte, len("mapped"))
	_, err = reader.ReadAt(got, 5000)
	must(t, err)
	seen, err := unix.Mmap(int(reader.Fd()), 0, 1<<20, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	if string(got) != "mapped" || !bytes.HasPrefix(seen[5000:], got) {
		t.Errorf("a read gave %q, and a mapping %q", got, seen[5000:][:len(got)])
	}
	must(t, errors.Join(unix.Munmap(written), unix.Munmap(seen)))
}

func TestCompressionIsAnOption(t *testing.T) {
	const size = 4 << 20
	for level, compresses := range map[string]bool{"default": true, "best": true, "none": false} {
		m := mounted(t, "compression="+level)
		m.sh(fmt.Sprintf("seq 1000000 | head -c %d >file; sync .", size))
		if written := m.stats().Store.Device.BytesWritten; written < size/2 != compresses {
			t.Errorf("with %s, %d bytes took %d", level, size, written)
		}
		m.stop()
	}
}
