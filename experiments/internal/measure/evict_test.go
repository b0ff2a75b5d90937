package measure

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEvictedFilesAreReadFromTheDiskEvenIfMappedAndDirty(t *testing.T) {
	dir, contents := t.TempDir(), bytes.Repeat([]byte("contents"), 1<<17)
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil || fs.Type == unix.TMPFS_MAGIC {
		t.Skip("the temporary directory has no disk")
	}
	f, err := os.Create(filepath.Join(dir, "a file"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if err := f.Truncate(int64(len(contents))); err != nil {
		t.Fatal(err)
	}
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(contents), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		t.Fatal(err)
	}
	copy(mapped, contents)
	if err := Evict(dir); err != nil {
		t.Fatal(err)
	}
	before := DiskRead()
	if !bytes.Equal(mapped, contents) {
		t.Error("eviction changed the file")
	}
	if read := DiskRead() - before; read < int64(len(contents))/2 {
		t.Errorf("%d bytes came from the disk, of %d", read, len(contents))
	}
	if err := unix.Munmap(mapped); err != nil {
		t.Error(err)
	}
}
