//go:build linux

package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// dirty changes a new file through a shared mapping, which stays until the test ends.
func (m *mount) dirty(name string, data []byte) {
	m.t.Helper()
	f := m.open(name)
	must(m.t, f.Truncate(int64(len(data))))
	mapping, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(m.t, err)
	m.t.Cleanup(func() { must(m.t, unix.Munmap(mapping)) })
	copy(mapping, data)
}

// wait is for a server that ends by itself.
func (m *mount) wait() error {
	m.server = nil
	return <-m.exited
}

func TestASignalStoresMappedWrites(t *testing.T) {
	needRoot(t)
	for name, meanwhile := range map[string]func(*mount){
		"mounted":        func(*mount) {},
		"after umount-l": (*mount).forceUnmount,
		"bound elsewhere": func(m *mount) {
			other := filepath.Join(m.base, "other")
			must(m.t, os.Mkdir(other, 0o755))
			must(m.t, unix.Mount(m.dir, other, "", unix.MS_BIND, ""))
			m.t.Cleanup(func() { wantErr(m.t, "the other place", unix.Unmount(other, unix.MNT_DETACH), unix.EINVAL) })
			m.forceUnmount()
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, data := mounted(t), randomBytes(1, 8<<20)
			m.dirty("file", data)
			meanwhile(m)
			m.remount()
			m.requireContents("file", data)
		})
	}
}

func TestACutConnectionIsReported(t *testing.T) {
	needRoot(t)
	for name, flags := range map[string]int{"umount-f": unix.MNT_FORCE, "umount-f-l": unix.MNT_FORCE | unix.MNT_DETACH} {
		t.Run(name, func(t *testing.T) {
			m := mounted(t)
			m.write("written", []byte("data"))
			m.dirty("mapped", []byte("data"))
			_ = unix.Unmount(m.dir, flags)
			if err := m.wait(); err == nil || !strings.Contains(m.log.String(), "may be lost") || m.isMounted() {
				t.Errorf("the server gave %v, and mounted is %v: %s", err, m.isMounted(), m.log)
			}
			m.start()
			m.requireContents("written", []byte("data"))
		})
	}
	t.Run("idle", func(t *testing.T) {
		m := mounted(t)
		must(t, unix.Unmount(m.dir, unix.MNT_FORCE))
		must(t, m.wait())
	})
}

func TestMappedWritesThatDoNotFitAreReported(t *testing.T) {
	m := newMount(t)
	m.location = "sim:" + m.store + "?capacity=8MiB"
	m.start()
	m.dirty("file", randomBytes(1, 16<<20))
	if err := m.end(syscall.SIGTERM); err == nil || !strings.Contains(m.log.String(), "could not be stored: no space") {
		t.Errorf("the server gave %v: %s", err, m.log)
	}
	m.check()
}

func TestAFailedMountLeavesNothingBehind(t *testing.T) {
	m := mounted(t)
	m.write("file", []byte("data"))
	m.stop()
	// The last element is too long only once the others are there.
	dir := filepath.Join(m.base, "a/b", strings.Repeat("c", 256))
	for _, store := range []string{filepath.Join(m.base, "new/store"), m.store} {
		if output, err := run(nil, programName, store, dir); err == nil || !strings.Contains(output, "cannot make the mount point") {
			t.Errorf("%v: %s", err, output)
		}
	}
	if left := m.sh(`ls "$BASE"`); left != "mnt\nstore" {
		t.Errorf("there are %q", left)
	}
	m.start()
	m.requireContents("file", []byte("data"))
}

func TestARotatedLogIsOpenedAgain(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	log, err := newLogger(&config{logPath: path, dir: "/mnt"}, foreground{})
	must(t, err)
	log.Info("first")
	must(t, os.Rename(path, path+".1"))
	log.Info("second")
	if text, err := os.ReadFile(path); !bytes.Contains(text, []byte("second")) || bytes.Contains(text, []byte("first")) {
		t.Errorf("%v: %s", err, text)
	}
}
