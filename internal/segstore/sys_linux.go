package segstore

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func syncData(f *os.File) error {
	if info, err := f.Stat(); err != nil || info.IsDir() {
		return f.Sync()
	}
	for {
		if err := unix.Fdatasync(int(f.Fd())); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fdatasync", err)
		}
	}
}

// startWriteback may race with closing f. It does not wait, so it leaves any write error for the next sync to report.
func startWriteback(f *os.File, length int64) {
	if conn, err := f.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, length, unix.SYNC_FILE_RANGE_WRITE) })
	}
}

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Frsize) } //nolint:unconvert // it has 32 bits on some platforms
