//go:build linux

package main

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func TestPosixSuite(t *testing.T) {
	m := mounted(t)
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		if name == "FcntlFlockLocksFile" {
			continue // it expects a process's own POSIX locks to conflict, which on ext4 they do not; see TestLocks
		}
		t.Run(name, func(t *testing.T) {
			must(t, os.Mkdir(m.path(name), 0o755))
			posixtest.All[name](t, m.path(name))
		})
	}
}

var otherUser = &syscall.Credential{Uid: nobody, Gid: nobody, Groups: []uint32{4242}}

func TestOtherUsersNeedAllowOther(t *testing.T) {
	needRoot(t)
	m := mounted(t)
	m.sh(`chmod 777 .; echo public >public; echo secret >secret; chmod 600 secret
		mkdir -m 1777 sticky; echo x >sticky/roots; mkdir -m 2777 shared; chgrp 77 shared; chmod g+s shared
		for f in written cut; do echo x >$f; chmod 6777 $f; done`)
	if output, err := m.shAs(otherUser, "cat public"); err == nil {
		t.Fatalf("another user got in: %s", output)
	}
	m.options = []string{"allow_other"}
	m.remount()
	for script, want := range map[string]string{
		"cat public":         "public",
		"cat secret":         "Permission denied",
		"echo x >>public":    "Permission denied",
		"chmod 777 public":   "not permitted",
		"rm -f sticky/roots": "not permitted",
		"mkdir shared/d; touch shared/f; stat -c '%u %g %a' shared/*": "65534 77 2755\n65534 77 644",
		"echo x >>written; truncate -s 0 cut; stat -c %a written cut": "777\n777",
	} {
		if output, _ := m.shAs(otherUser, script); !strings.Contains(output, want) {
			t.Errorf("%s: got %q, want %q", script, output, want)
		}
	}
}

func TestRootIsToldWhatItCannotExecute(t *testing.T) {
	m := mounted(t)
	m.sh(`printf '#!/bin/sh\necho ran' >script; if test -x script || ./script; then false; fi; chmod +x script; test -x script; ./script`)
}

func TestSpecialFilesAndInodeNumbersSurvive(t *testing.T) {
	needRoot(t)
	m := mounted(t)
	m.sh(`mknod char c 1 3; mknod block b 259 70000; mkfifo fifo; ln -s nowhere link; mkdir dir; touch dir/a; ln dir/a b
		touch -d '1960-01-01 00:00:00.123456789' b; touch -d 2400-01-01 dir; mv dir moved`)
	const describe = `find . -exec stat -c '%n %i %F %t:%T %h %x %y %z' {} + | sort`
	before := m.sh(describe)
	m.remount()
	if after := m.sh(describe); after != before || !strings.Contains(after, "1960-01-01 00:00:00.123456789") || !strings.Contains(after, "103:11170") {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestRelatime(t *testing.T) {
	m := mounted(t)
	m.sh("echo x >file; touch -a -d 2001-01-01 file")
	for option, moves := range map[string]bool{"noatime": false, "relatime": true} {
		m.options = []string{option}
		m.remount()
		if year := m.sh("cat file >/dev/null; stat -c %x file; touch -a -d 2001-01-01 file"); strings.HasPrefix(year, "2001") == moves {
			t.Errorf("with %s, a read left the access time at %s", option, year)
		}
	}
}

func TestTheSyncOption(t *testing.T) {
	m := mounted(t, "sync")
	m.sh("mkdir dir; echo data >dir/file")
	m.kill()
	m.start()
	m.requireContents("dir/file", []byte("data\n"))
}

func TestLocks(t *testing.T) {
	m := mounted(t)
	a, b := m.open("file").Fd(), m.open("file").Fd()
	must(t, unix.Flock(int(a), unix.LOCK_EX))
	wantErr(t, "a second flock", unix.Flock(int(b), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	must(t, unix.FcntlFlock(a, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 10}))
	wantErr(t, "an overlapping range", unix.FcntlFlock(b, unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 9, Len: 5}), unix.EAGAIN)
	must(t, unix.FcntlFlock(b, unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 5}))
}

func TestSharedMappings(t *testing.T) {
	m := mounted(t)
	want := randomBytes(1, 3<<20+5)
	f := m.open("file")
	must(t, f.Truncate(int64(len(want))))
	mapping, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	copy(mapping, want)
	copy(want[100:], "through write")
	if _, err := f.WriteAt([]byte("through write"), 100); err != nil || !bytes.Equal(mapping, want) {
		t.Errorf("the mapping misses a write: %v", err)
	}
	must(t, errors.Join(unix.Msync(mapping, unix.MS_SYNC), unix.Munmap(mapping), f.Close()))
	m.kill()
	m.start()
	m.requireContents("file", want)
}

// A new file that is open only for writing bypasses the page cache, which its readers use.
func TestWritesToANewFile(t *testing.T) {
	m := mounted(t)
	w, err := os.OpenFile(m.path("file"), os.O_WRONLY|os.O_CREATE|unix.O_DSYNC, 0o644)
	must(t, err)
	defer w.Close()
	var want []byte
	for i := range 20 {
		data, off := randomBytes(uint64(i), 3000), len(want)/2
		_, err := w.WriteAt(data, int64(off))
		must(t, err)
		want = append(want[:off:off], append(data, want[min(off+len(data), len(want)):]...)...)
		m.requireContents("file", want)
	}
	capability := append([]byte{0, 0, 0, 2, 1}, make([]byte, 15)...)
	if unix.Setxattr(m.path("file"), "security.capability", capability, 0) == nil {
		_, err = w.WriteAt(want[:1], 0)
		must(t, err)
		_, err = unix.Getxattr(m.path("file"), "security.capability", nil)
		wantErr(t, "the file's capabilities after a write", err, unix.ENODATA)
	}
	_, err = w.WriteAt([]byte("synced"), int64(len(want)))
	must(t, err)
	m.kill()
	m.start()
	m.requireContents("file", append(want, "synced"...))
}

func TestSparseFiles(t *testing.T) {
	m := mounted(t)
	f := m.open("sparse")
	const at = 1 << 40
	_, err := f.WriteAt(randomBytes(1, 3<<20), at)
	must(t, errors.Join(err, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at+1<<20, 1<<20), f.Close()))
	m.remount()
	f = m.open("sparse")
	off := int64(0)
	for i, want := range []int64{at, at + 1<<20, at + 2<<20, at + 3<<20} {
		if off, err = f.Seek(off, []int{unix.SEEK_DATA, unix.SEEK_HOLE}[i%2]); off != want || err != nil {
			t.Fatalf("boundary %d is at %d: %v", i, off, err)
		}
	}
	if blocks := m.sh("stat -c %b sparse"); blocks != "4096" {
		t.Errorf("2 MiB take %s sectors", blocks)
	}
	wantErr(t, "allocating more than there is", unix.Fallocate(int(f.Fd()), 0, 0, 1<<59), unix.ENOSPC)
}

func TestInsertAndCollapse(t *testing.T) {
	m := mounted(t)
	want := randomBytes(1, 300_000)
	m.write("file", want)
	f := m.open("file")
	appender, err := os.OpenFile(m.path("file"), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	defer appender.Close()
	reader := m.open("file")
	mapping, err := unix.Mmap(int(reader.Fd()), 0, 200_000, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	for i, edit := range []func() error{
		func() error { want = slices.Insert(want, 7, 'x'); return fsioctl.Insert(f, 7, []byte("x")) },
		func() error {
			want = slices.Insert(want, 5000, randomBytes(2, 70_000)...)
			return fsioctl.Insert(f, 5000, randomBytes(2, 70_000))
		},
		func() error { want = slices.Delete(want, 3, 100_003); return fsioctl.Collapse(f, 3, 100_000) },
		func() error { want = slices.Insert(want, 0, 0, 0); return fsioctl.InsertHole(f, 0, 2) },
	} {
		mapping[150_000], want[150_000] = byte(i), byte(i) // a dirty page that the edit shifts
		must(t, edit())
		_, err := appender.WriteString("tail")
		must(t, err)
		want = append(want, "tail"...)
		if got, err := io.ReadAll(io.NewSectionReader(reader, 0, 1<<30)); !bytes.Equal(got, want) || !bytes.Equal(mapping, want[:len(mapping)]) {
			t.Fatalf("after edit %d a reader sees %d bytes and not the new %d: %v", i, len(got), len(want), err)
		}
	}
	must(t, unix.Munmap(mapping))
	wantErr(t, "past the end", fsioctl.Collapse(f, 1, int64(len(want))), unix.EINVAL)
	elsewhere, err := os.Create(m.base + "/elsewhere")
	must(t, err)
	defer elsewhere.Close()
	wantErr(t, "on another file system", fsioctl.InsertHole(elsewhere, 0, 1), fsioctl.ErrNotTableFS)
	m.remount()
	m.requireContents("file", want)
}

func TestAFullDevice(t *testing.T) {
	if testing.Short() {
		t.Skip("fills 64 MiB twice")
	}
	m := newMount(t)
	m.location = "sim:" + m.store + "?capacity=64MiB"
	m.start()
	if s := m.statfs(); s.Blocks*4096 > 64<<20 || s.Bavail*4096 < 32<<20 {
		t.Errorf("statfs shows %d blocks, %d available", s.Blocks, s.Bavail)
	}
	data := randomBytes(1, 200_000)
	fill := func(prefix string) (files int) {
		for ; files < 1000; files++ {
			if err := os.WriteFile(m.path(prefix+nth(files)), data, 0o644); err != nil {
				wantErr(t, "filling", err, syscall.ENOSPC)
				break
			}
		}
		return files
	}
	files := fill("a")
	m.remount()
	for i := range files {
		m.requireContents("a"+nth(i), data)
	}
	m.sh("rm a*")
	if again := fill("b"); files < 150 || files == 1000 || again < files*3/4 {
		t.Errorf("%d files fitted, and %d after removing them", files, again)
	}
}

func TestDamageTouchesOnlyItsFiles(t *testing.T) {
	m := mounted(t)
	m.sh("mkdir dir; for f in bad-contents bad-row good; do echo contents of $f >dir/$f; done")
	m.stop()
	db, err := kvrangedb.Open(m.store, nil)
	must(t, err)
	it, err := db.NewIter(nil)
	must(t, err)
	for key, value := range it.All() {
		if bytes.HasSuffix(key, []byte("bad-row")) {
			must(t, db.PutWith(key, []byte("garbage"), kvrangedb.PutOptions{Tag: it.Tag()}))
		} else if bytes.Contains(value, []byte("contents of bad-contents")) {
			must(t, db.Delete(key))
		}
	}
	must(t, errors.Join(it.Close(), db.Close()))
	m.start()
	for _, name := range []string{"dir/bad-contents", "dir/bad-row"} {
		_, err := os.ReadFile(m.path(name))
		wantErr(t, name, err, syscall.EIO)
	}
	if got := m.sh("ls dir | wc -l; cat dir/good; rm dir/bad-contents"); got != "3\ncontents of good" {
		t.Errorf("got %q", got)
	}
	eventually(t, "the kernel to give back the removed file", func() bool { return m.usedInodes() == 4 })
	m.stop()

	db, err = kvrangedb.Open(m.store, nil)
	must(t, err)
	report, err := tablefs.Check(t.Context(), db, &tablefs.CheckOptions{Repair: true})
	must(t, errors.Join(err, db.Close()))
	if len(report.Problems) != 1 || report.Problems[0].Path != "/dir/bad-row" || !report.Problems[0].Repaired {
		t.Errorf("the check found %v", report.Problems)
	}
	m.start()
	m.requireContents("dir/bad-row", []byte("contents of bad-row\n"))
}

func TestAUserMarksADirectoryHot(t *testing.T) {
	const attribute = "tablefs.placement"
	m := mounted(t)
	m.sh("mkdir dir; touch dir/before")
	wantErr(t, "an unknown placement", unix.Setxattr(m.path("dir"), attribute, []byte("warm"), 0), unix.EINVAL)
	must(t, unix.Setxattr(m.path("dir"), attribute, []byte("hot"), 0))
	m.sh("touch dir/after dir/cooled; cp -a dir copy")
	must(t, unix.Removexattr(m.path("dir/cooled"), attribute))
	m.remount()
	for name, want := range map[string]string{"dir": "hot", "dir/after": "hot", "dir/before": "cold", "dir/cooled": "cold", "copy": "cold"} {
		got := make([]byte, 8)
		if n, err := unix.Getxattr(m.path(name), attribute, got); err != nil || string(got[:n]) != want {
			t.Errorf("%s is %q (%v), want %s", name, got, err, want)
		}
	}
}
