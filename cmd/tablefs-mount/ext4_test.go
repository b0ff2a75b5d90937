//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// alsoOnExt4 runs a test in a new mount, and in a directory of the host if that is on ext4, which proves the test right.
func alsoOnExt4(t *testing.T, options []string, test func(t *testing.T, m *mount, dir string)) {
	t.Run("tablefs", func(t *testing.T) {
		m := mounted(t, options...)
		test(t, m, m.dir)
	})
	t.Run("ext4", func(t *testing.T) {
		m := newMount(t)
		var host unix.Statfs_t
		must(t, errors.Join(os.Mkdir(m.dir, 0o755), unix.Statfs(m.dir, &host)))
		if host.Type != unix.EXT4_SUPER_MAGIC {
			t.Skip("the temporary directory is not on ext4")
		}
		test(t, m, m.dir)
	})
}

func TestWhoKeepsSetGID(t *testing.T) {
	needRoot(t)
	needPrograms(t, "fallocate")
	const strangers, supplementary = 77, 4242
	alsoOnExt4(t, []string{"allow_other"}, func(t *testing.T, m *mount, _ string) {
		for _, change := range []string{
			"echo x >>f", "echo x >f", "truncate -s 1 f", "fallocate -l 8192 f", "chown 65534 f",
			"dd if=/dev/zero of=f bs=4096 count=1 oflag=direct conv=notrunc status=none",
		} {
			for _, c := range []struct {
				user  *syscall.Credential
				group int
				want  string
			}{{otherUser, strangers, "666"}, {otherUser, nobody, "2666"}, {otherUser, supplementary, "2666"}, {nil, strangers, "2666"}} {
				m.sh(fmt.Sprintf("rm -f f; echo data >f; chown %d:%d f; chmod 2666 f", nobody, c.group))
				if got, err := m.shAs(c.user, change+"; stat -c %a f"); got != c.want {
					t.Errorf("%q by %v on a file of group %d: got %s, want %s: %v", change, c.user, c.group, got, c.want, err)
				}
			}
		}
	})
}

func TestLinksOfATemporaryFile(t *testing.T) {
	alsoOnExt4(t, nil, func(t *testing.T, _ *mount, dir string) {
		create := func(flags int) *os.File {
			f, err := os.OpenFile(dir, unix.O_TMPFILE|os.O_RDWR|flags, 0o644)
			if errors.Is(err, unix.EOPNOTSUPP) {
				t.Skip("this kernel does not pass O_TMPFILE to FUSE")
			}
			must(t, err)
			t.Cleanup(func() { f.Close() })
			return f
		}
		link := func(f *os.File, name string) error {
			return unix.Linkat(0, fmt.Sprintf("/proc/self/fd/%d", f.Fd()), 0, filepath.Join(dir, name), unix.AT_SYMLINK_FOLLOW)
		}
		wantLinks := func(f *os.File, want int) {
			t.Helper()
			var stat unix.Stat_t
			if err := unix.Fstat(int(f.Fd()), &stat); err != nil || int(stat.Nlink) != want {
				t.Errorf("the file has %d links, and should have %d: %v", stat.Nlink, want, err)
			}
		}
		wantErr(t, "naming a file that was made with O_EXCL", link(create(os.O_EXCL), "exclusive"), unix.ENOENT)
		f := create(0)
		wantLinks(f, 0)
		must(t, link(f, "named"))
		wantLinks(f, 1)
		must(t, os.Remove(filepath.Join(dir, "named")))
		wantLinks(f, 0)
		wantErr(t, "naming it again", link(f, "again"), unix.ENOENT)
	})
}

func TestAMovedDirectoryListsItsNewParent(t *testing.T) {
	alsoOnExt4(t, nil, func(t *testing.T, m *mount, _ string) {
		requireParent := func(name string) {
			t.Helper()
			var parent unix.Stat_t
			must(t, unix.Stat(m.path(filepath.Dir(name)), &parent))
			dir, listed := m.openWith(name, os.O_RDONLY), map[string]uint64{}
			for more := readEntries(t, dir, 4096); len(more) > 0; more = readEntries(t, dir, 4096) { // only a whole listing is cached
				for _, e := range more {
					listed[e.Name] = e.Ino
				}
			}
			if listed[".."] != parent.Ino {
				t.Errorf("%s lists inode %d as its parent, which is %d", name, listed[".."], parent.Ino)
			}
		}
		m.sh("mkdir -p a/x b c/y")
		requireParent("a/x")
		requireParent("c/y")
		must(t, os.Rename(m.path("a/x"), m.path("b/x")))
		requireParent("b/x")
		must(t, unix.Renameat2(0, m.path("b/x"), 0, m.path("c/y"), unix.RENAME_EXCHANGE))
		requireParent("b/x")
		requireParent("c/y")
	})
}

func TestNoNameIsReserved(t *testing.T) {
	alsoOnExt4(t, nil, func(t *testing.T, m *mount, _ string) {
		for _, name := range []string{".go-fuse-epoll-hack", ".tablefs-open-probe"} {
			got := m.sh(strings.ReplaceAll(`mkdir NAME; rmdir NAME; mkfifo NAME; rm NAME; ln -s target NAME; readlink NAME; rm NAME
				echo data >NAME; mv NAME other; ln other NAME; rm other; cat NAME; ls -A; rm NAME`, "NAME", name))
			if got != "target\ndata\n"+name {
				t.Errorf("%s: got %q", name, got)
			}
		}
	})
}

func TestAllocatingStraightAfterRemoving(t *testing.T) {
	m := newMount(t)
	m.location = "sim:" + m.store + "?capacity=48MiB"
	m.start()
	f, data := m.open("next"), randomBytes(1, 1<<20)
	for how, free := range map[string]func(name string) error{
		"removed":   os.Remove,
		"truncated": func(name string) error { return os.Truncate(name, 0) },
	} {
		filler := m.open("filler")
		var size int64
		var err error
		for err == nil {
			var n int
			n, err = filler.Write(data)
			size += int64(n)
		}
		wantErr(t, "filling", err, unix.ENOSPC)
		wantErr(t, "allocating on a full store", unix.Fallocate(int(f.Fd()), 0, 0, size/2), unix.ENOSPC)
		must(t, errors.Join(filler.Close(), free(m.path("filler"))))
		if err := unix.Fallocate(int(f.Fd()), 0, 0, size/2); err != nil {
			t.Fatalf("allocating half of the %d bytes that were %s: %v", size, how, err)
		}
	}
}

func TestAReaderMayLeaveTheAccessTime(t *testing.T) {
	m := mounted(t, "relatime")
	m.sh("echo data >file; touch -a -d @1 file")
	_, err := m.openWith("file", os.O_RDONLY|unix.O_NOATIME).Read(make([]byte, 1))
	must(t, err)
	m.remount()
	if got := m.sh("stat -c %X file"); got != "1" {
		t.Errorf("a read with O_NOATIME moved the access time to %s", got)
	}
}
