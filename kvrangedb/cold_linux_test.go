package kvrangedb_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// These tests count what the real kernel reads for a store in a directory.

// eachFile calls do with every file of a directory that is not empty.
func eachFile(t *testing.T, dir string, do func(fd, size int) error) {
	t.Helper()
	names, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range names {
		f, err := os.Open(name)
		if err != nil {
			t.Fatal(err)
		}
		if info, _ := f.Stat(); info.Size() > 0 {
			err = do(int(f.Fd()), int(info.Size()))
		}
		f.Close()
		if err != nil {
			t.Fatal(err)
		}
	}
}

// cachedPages counts the pages of a directory's files that the kernel has.
func cachedPages(t *testing.T, dir string) (pages int) {
	t.Helper()
	eachFile(t, dir, func(fd, size int) error {
		data, err := unix.Mmap(fd, 0, size, unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		states := make([]byte, 1+size/os.Getpagesize())
		_, _, _ = unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&data[0])), uintptr(size), uintptr(unsafe.Pointer(&states[0])))
		pages += bytes.Count(states, []byte{1})
		return unix.Munmap(data)
	})
	return pages
}

// dropPages takes a directory's files out of the kernel's cache, behind the back of the store that has them mapped.
func dropPages(t *testing.T, dir string) {
	t.Helper()
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		t.Skip(err)
	}
	for line := range strings.Lines(string(maps)) {
		var from, to uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err == nil && strings.Contains(line, dir) {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, from, to-from, unix.MADV_DONTNEED)
		}
	}
	eachFile(t, dir, func(fd, _ int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
	if pages := cachedPages(t, dir); pages > 1000 {
		t.Skipf("the file system keeps %d pages that it was told to drop", pages)
	}
}

func TestUncachedReadsFetchTheirOwnPages(t *testing.T) {
	const keys, size, reads = 40_000, 1000, 400
	if os.Getpagesize() != 4096 {
		t.Skip("the counts are for pages of 4 KiB")
	}
	dir, value, random := t.TempDir(), make([]byte, size), rand.NewChaCha8([32]byte{})
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := kvrangedb.Open(dir, nil)
	must(err)
	for i := range keys {
		_, _ = random.Read(value)
		must(db.Put(scattered(i), value))
	}
	must(db.Close())
	db, err = kvrangedb.Open(dir, &kvrangedb.Options{ReadOnly: true})
	must(err)
	defer db.Close()
	scan := func(from []byte, length int) {
		it, err := db.NewIter(&kvrangedb.IterOptions{ScanLength: length})
		must(err)
		for ok, n := it.Seek(from), 0; ok && n < length; ok, n = it.Next(), n+1 {
			_, err := it.Value()
			must(err)
		}
		must(it.Close())
	}
	pick := func() []byte { return scattered(int(random.Uint64() % keys)) }
	for name, read := range map[string]func(){
		"Gets": func() {
			for range reads {
				_, err := db.Get(pick())
				must(err)
			}
		},
		"scans": func() {
			for range reads / 20 {
				scan(pick(), 20)
			}
		},
	} {
		scan(nil, keys) // after which reads trust the cache
		scan(nil, keys)
		dropPages(t, dir)
		time.Sleep(2 * time.Millisecond) // so that the next batch checks
		scan(nil, 20)
		before := cachedPages(t, dir)
		read()
		if pages := cachedPages(t, dir) - before; pages > 2*reads {
			t.Errorf("%s of %d values have read %d pages", name, reads, pages)
		}
	}
}
