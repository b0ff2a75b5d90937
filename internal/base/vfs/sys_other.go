//go:build !linux

package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncData uses Sync, which on macOS also empties the drive's cache.
func syncData(f *os.File) error { return f.Sync() }

func startWriteback(*os.File, int64) {}

func populate([]byte) {}

// MachineMemory returns the bytes of memory that the machine has, which bound its cache of files.
func MachineMemory() (bytes int64, known bool) { return 0, false }

func blockSize(st *unix.Statfs_t) int64 { return int64(st.Bsize) }

func lockFile(f *os.File, exclusive bool) error { return flock(f, exclusive) }

func unlockFile(f *os.File) { _ = unix.Flock(int(f.Fd()), unix.LOCK_UN) }

func localLockOption(*os.File) string { return "" }
