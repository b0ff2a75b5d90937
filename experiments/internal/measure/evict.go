package measure

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// DiskRead returns the bytes that this process has made the kernel read from a disk. It takes about a microsecond.
func DiskRead() int64 {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // fails only for a bad argument
	return usage.Inblock * 512
}

// Evict takes the files under dir out of the kernel's cache, and no others. What this process has copied from them
// stays. The store in dir should be idle: it must not unmap a file meanwhile.
func Evict(dir string) error {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	// The kernel keeps a page that is mapped or dirty.
	if err := dropMappedPages(dir); err != nil {
		return err
	}
	return eachFile(dir, evictFile)
}

// Recache reads the files under dir into the kernel's cache. A machine may drop idle pages though it has room for them.
func Recache(dir string) error {
	return eachFile(dir, func(path string) error {
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		var info unix.Stat_t
		if err := unix.Fstat(int(f.Fd()), &info); err != nil {
			return err
		}
		const blockSize = 512
		_, err = io.Copy(io.Discard, io.LimitReader(f, info.Blocks*blockSize)) // some engines make a huge file of holes
		return err
	})
}

func eachFile(dir string, visit func(path string) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			err = visit(path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // removed by background work
		}
		return err
	})
}

func dropMappedPages(dir string) error {
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(maps)) {
		if !strings.Contains(line, " "+dir+"/") {
			continue
		}
		var start, end uintptr
		var rights string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &rights); err != nil {
			return fmt.Errorf("cannot read the mapping %q: %w", line, err)
		}
		if rights == "rw-p" {
			continue // its changes are in no file
		}
		if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED); errno != 0 {
			return fmt.Errorf("cannot drop the pages of the mapping %q: %w", line, errno)
		}
	}
	return nil
}

func evictFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close())
}
