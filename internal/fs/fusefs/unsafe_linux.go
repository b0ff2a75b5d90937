package fusefs

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// borrowString returns b as a string, for a callee that copies it and keeps nothing.
func borrowString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// overlay returns the start of b as one of the kernel's structures, which have no pointers, and the bytes after it.
func overlay[T any](b []byte) (t *T, rest []byte) {
	rest = b[unsafe.Sizeof(*t):]
	return (*T)(unsafe.Pointer(unsafe.SliceData(b))), rest
}

// readNow reads from a descriptor that never blocks, so the scheduler need not know.
func readNow(fd int, buf []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(buf))), uintptr(len(buf)))
	return int(n), errno
}
