//go:build linux

package main

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
)

func wantEditsRefused(t *testing.T, f *os.File) {
	t.Helper()
	wantErr(t, "collapse", fsioctl.Collapse(f, 0, 1), unix.EBADF)
	wantErr(t, "insert", fsioctl.Insert(f, 0, []byte("x")), unix.EBADF)
	wantErr(t, "insert a hole", fsioctl.InsertHole(f, 0, 1), unix.EBADF)
}

func TestAnIoctlNeedsAWritableDescriptor(t *testing.T) {
	m := mounted(t)
	created := m.openWith("file", os.O_RDONLY|os.O_CREATE)
	m.write("file", []byte("contents"))
	writable := m.openWith("file", os.O_WRONLY) // which lends the others nothing
	wantEditsRefused(t, created)
	wantEditsRefused(t, m.openWith("file", os.O_RDONLY))
	must(t, fsioctl.Collapse(writable, 0, 3))
	m.requireContents("file", []byte("tents"))
}

func TestAnIoctlHeedsAReadOnlyBindMount(t *testing.T) {
	needRoot(t)
	m := mounted(t)
	m.write("file", []byte("contents"))
	view := filepath.Join(m.base, "view")
	must(t, os.Mkdir(view, 0o755))
	must(t, unix.Mount(m.dir, view, "", unix.MS_BIND, ""))
	defer func() { must(t, unix.Unmount(view, unix.MNT_DETACH)) }()
	must(t, unix.Mount("", view, "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	f, err := os.Open(filepath.Join(view, "file"))
	must(t, err)
	defer f.Close()
	wantEditsRefused(t, f)
	m.requireContents("file", []byte("contents"))
}
