//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// withMount8 returns a mount for mount(8) to make, in a namespace where this program is its helper. It returns nil in the
// run that is outside.
func withMount8(t *testing.T) *mount {
	needPrograms(t, "mount", "findmnt")
	if !inOwnNamespace(t) {
		return nil
	}
	const helpers = "/sbin/"
	for _, name := range []string{"mount", "findmnt"} {
		if path, _ := exec.LookPath(name); strings.Contains(path, helpers) {
			t.Skipf("%s is in %s, which the test has to cover", name, helpers)
		}
	}
	must(t, syscall.Mount("tmpfs", helpers, "tmpfs", 0, ""))
	for _, name := range []string{helperName, "mount.fuse.tablefs"} {
		must(t, os.Symlink(bin(programName), helpers+name))
	}
	m := newMount(t)
	must(t, os.Mkdir(m.dir, 0o755))
	t.Cleanup(m.endInBackground)
	return m
}

// mount8 runs mount(8), and returns its status and its words.
func (m *mount) mount8(args ...string) (int, string) {
	cmd := exec.CommandContext(m.t.Context(), "mount", append([]string{"-n"}, args...)...)
	output, _ := cmd.CombinedOutput()
	return cmd.ProcessState.ExitCode(), waitNotice.ReplaceAllString(string(output), "")
}

func (m *mount) mustMount8(args ...string) {
	m.t.Helper()
	if status, output := m.mount8(args...); status != 0 || output != "" {
		m.t.Fatalf("mount %q gave %d: %s", args, status, output)
	}
}

// shownFlags returns what the mount table shows of the options that all file systems have.
func shownFlags(dir string) string {
	output, _ := exec.Command("findmnt", "-no", "OPTIONS", dir).Output()
	flags, _, _ := strings.Cut(strings.TrimSpace(string(output)), ",user_id=")
	return flags
}

func TestOptionsMeanWhatTheyDoForAnyFileSystem(t *testing.T) {
	m := withMount8(t)
	if m == nil {
		return
	}
	peer := t.TempDir()
	must(t, os.WriteFile(m.path("hidden"), nil, 0o644))
	for _, list := range []string{
		"defaults", "suid,dev,atime", "nosuid,nodev,noexec,noatime", "strictatime,nodiratime", "sync,dirsync,lazytime",
		"nosymfollow", "ro,iversion,silent", `norelatime,comment="a,b",nofail`,
	} {
		m.mustMount8("-t", "tablefs", "-o", list, m.store, m.dir)
		m.mustMount8("-t", "ramfs", "-o", list, "peer", peer)
		if got, want := shownFlags(m.dir), shownFlags(peer); got != want || got == "" {
			t.Errorf("%s gives %s, and for ramfs %s", list, got, want)
		}
		must(t, errors.Join(unix.Unmount(m.dir, 0), unix.Unmount(peer, 0)))
	}
	if status, output := m.mount8("-t", "tablefs", binDir, m.dir); status != 1 {
		t.Errorf("a bad store gave %d: %s", status, output)
	}
	m.location = m.store + "2"
	m.mustMount8("-t", "tablefs", "-o", "shared_store", m.location, m.dir)
	m.endInBackground()
	db, err := kvrangedb.Open(m.location, &kvrangedb.Options{Shared: true})
	must(t, err)
	must(t, db.Close())
}

func TestMountAllTwice(t *testing.T) {
	m := withMount8(t)
	if m == nil {
		return
	}
	fstab := m.base + "/fstab"
	must(t, os.WriteFile(fstab, fmt.Appendf(nil, "sim:%s?capacity=1GiB %s tablefs defaults 0 0\n", m.store, m.dir), 0o644))
	m.mustMount8("-a", "-T", fstab)
	m.mustMount8("-a", "-T", fstab)
	for want, args := range map[string][]string{"-o remount": {"-o", "ro", m.store}, "is busy": {m.store + "2"}} {
		if status, output := m.mount8(append(args, m.dir, "-t", "tablefs")...); status == 0 || !strings.Contains(output, want) {
			t.Errorf("%q gave %d: %s", args, status, output)
		}
	}
	if m.forceUnmount(); m.isMounted() {
		t.Error("it was mounted twice")
	}
}

func TestRemount(t *testing.T) {
	m := withMount8(t)
	if m == nil {
		return
	}
	remount := func(list string) (int, string) { return m.mount8("-o", "remount,"+list, m.dir) }
	expect := func(list, flags string) {
		t.Helper()
		if status, output := remount(list); status != 0 || shownFlags(m.dir) != flags {
			t.Fatalf("%s gave %d and %s: %s", list, status, shownFlags(m.dir), output)
		}
	}
	refuse := func(list, want string) {
		t.Helper()
		before := shownFlags(m.dir)
		if status, output := remount(list); status == 0 || !strings.Contains(output, want) || shownFlags(m.dir) != before {
			t.Fatalf("%s gave %d and %s: %s", list, status, shownFlags(m.dir), output)
		}
	}
	m.mustMount8("-t", "tablefs", "-o", "nosuid,noatime,allow_other", m.store, m.dir)
	f := m.open("file")
	_, err := f.WriteString("data")
	must(t, err)
	refuse("ro", "is busy")
	must(t, f.Close())
	expect("ro", "ro,nosuid,noatime")
	wantErr(t, "removing", os.Remove(m.path("file")), syscall.EROFS)
	if buffered := m.stats().BufferedBytes; buffered != 0 {
		t.Errorf("%d bytes are not yet stored", buffered)
	}
	expect("rw,suid,noexec", "rw,noexec,noatime")
	refuse("sync", `cannot add the option "sync"`)
	refuse("write_buffer=1MiB", "cannot add")

	expect("strictatime", "rw,noexec")
	future := time.Now().Add(time.Hour) // which relatime would leave
	must(t, os.Chtimes(m.path("file"), future, time.Time{}))
	m.sh("dd if=file of=/dev/null iflag=direct")
	var stat unix.Statx_t
	must(t, unix.Statx(unix.AT_FDCWD, m.path("file"), unix.AT_STATX_FORCE_SYNC, unix.STATX_ATIME, &stat))
	if stat.Atime.Sec == future.Unix() {
		t.Error("a read left the access time")
	}

	must(t, unix.Unmount(m.dir, 0))
	m.mustMount8("-t", "tablefs", "-o", "ro", m.store, m.dir)
	refuse("rw", `cannot add the option "rw"`)
}

func TestMountingInAnotherNamespace(t *testing.T) {
	m := withMount8(t)
	if m == nil {
		return
	}
	other := exec.Command("sh", "-c", `echo; read go; findmnt -no FSTYPE "$0" && umount -n "$0"`, m.dir)
	other.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	in, inErr := other.StdinPipe()
	out, outErr := other.StdoutPipe()
	must(t, errors.Join(inErr, outErr, other.Start()))
	lines := bufio.NewScanner(out)
	lines.Scan()
	status, output := m.mount8("-N", fmt.Sprint(other.Process.Pid), "-t", "tablefs", m.store, m.dir)
	isHere := m.isMounted()
	must(t, in.Close())
	if lines.Scan(); status != 0 || isHere || lines.Text() != "fuse.tablefs" {
		t.Errorf("mount gave %d, here mounted is %v, and there is %q: %s", status, isHere, lines.Text(), output)
	}
	must(t, other.Wait())
}
