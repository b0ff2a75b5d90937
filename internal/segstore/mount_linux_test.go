package segstore

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/need"
)

func mountSmallDisk(t *testing.T) string {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=12m"); err != nil {
		need.Missing(t, "cannot mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func TestFullFileSystem(t *testing.T) { testFullDisk(t, mountSmallDisk(t), defaultTuning) }

func TestFileSystemFilledByOthers(t *testing.T) {
	disk := mountSmallDisk(t)
	dir := filepath.Join(disk, "store")
	s := openWith(t, dir, Options{}, defaultTuning)
	want := contents{}.fill(t, s, 0, 1500, 3000)
	must(t, s.Close())
	wantError(t, os.WriteFile(filepath.Join(disk, "other"), make([]byte, 12<<20), 0o600), unix.ENOSPC)

	s = openWith(t, dir, Options{}, defaultTuning)
	wantError(t, s.Store(keyOf(0), nil, false), device.ErrNoSpace)
	for i := range 1400 {
		want.remove(t, s, i)
	}
	must(t, s.Flush())
	must(t, s.Reclaim(nil))
	want.fill(t, s, 0, 100, 3000)
	must(t, s.Close())
	want.check(t, openWith(t, dir, Options{}, defaultTuning))
}

func TestReadOnlyFileSystemAfterAKill(t *testing.T) {
	s, want := churned(t)
	disk := mountSmallDisk(t)
	must(t, os.CopyFS(disk, os.DirFS(killed(t, s).restore(t))))
	must(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	_, err := Open(disk, Options{})
	wantError(t, err, unix.EROFS)
	want.check(t, openWith(t, disk, readOnly, defaultTuning))
}
