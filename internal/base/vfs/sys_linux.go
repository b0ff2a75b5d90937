package vfs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

func syncData(f *os.File) error {
	for {
		err := unix.Fdatasync(int(f.Fd()))
		if unsupported(err) || errors.Is(err, unix.EINVAL) {
			return f.Sync()
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func startWriteback(f *os.File, length int64) {
	if conn, err := f.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _ = unix.SyncFileRange(int(fd), 0, length, unix.SYNC_FILE_RANGE_WRITE) })
	}
}

// populate needs Linux 5.14. On an older one it fails, and the wait is left to the page fault.
func populate(pages []byte) { _ = unix.Madvise(pages, unix.MADV_POPULATE_READ) }

// MachineMemory returns the bytes of memory that the machine has, which bound its cache of files.
func MachineMemory() (bytes int64, known bool) {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0, false
	}
	return int64(info.Totalram) * int64(info.Unit), true
}

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Frsize) } //nolint:unconvert // it has 32 bits on some platforms

// lockedByte lies past any contents, since SMB keeps others from reading what is locked.
const lockedByte = 1 << 30

// lockFile takes a lock that belongs to the open file, not to the process, so it also excludes this process's other
// openers. Network file systems pass that kind to their server more often than they do flock.
func lockFile(f *os.File, exclusive bool) error {
	kind := int16(unix.F_RDLCK)
	if exclusive {
		kind = unix.F_WRLCK
	}
	err := setLock(f, kind)
	if unsupported(err) || errors.Is(err, unix.EINVAL) {
		return flock(f, exclusive)
	}
	return err
}

func unlockFile(f *os.File) {
	if setLock(f, unix.F_UNLCK) != nil {
		_ = unix.Flock(int(f.Fd()), unix.LOCK_UN)
	}
}

func setLock(f *os.File, kind int16) error {
	for {
		err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: lockedByte, Len: 1})
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// localLockOption returns the mount option, if any, that keeps locks on f from reaching its server.
func localLockOption(f *os.File) string {
	var fs unix.Statfs_t
	var st unix.Stat_t
	if unix.Fstatfs(int(f.Fd()), &fs) != nil || unix.Fstat(int(f.Fd()), &st) != nil {
		return ""
	}
	if !slices.Contains([]uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}, uint32(fs.Type)) {
		return ""
	}
	table, _ := os.ReadFile("/proc/self/mountinfo") // without it, nothing is known against the mount
	return findLocalLockOption(string(table), fmt.Sprintf("%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev)))
}

func findLocalLockOption(mountTable, device string) string {
	const deviceField = 2
	for line := range strings.Lines(mountTable) {
		fields := strings.Fields(line)
		if len(fields) <= deviceField || fields[deviceField] != device {
			continue
		}
		for option := range strings.SplitSeq(fields[len(fields)-1], ",") {
			if slices.Contains([]string{"nolock", "local_lock=all", "local_lock=posix", "nobrl"}, option) {
				return option
			}
		}
	}
	return ""
}
