package fsioctl

import (
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// writeDirection is _IOC_WRITE in its place, which differs between architectures. FICLONE is one such ioctl.
const writeDirection = unix.FICLONE &^ (1<<29 - 1)

func ioctl(f *os.File, cmd uint32, arg []byte) error {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), uintptr(cmd), uintptr(unsafe.Pointer(&arg[0])))
	runtime.KeepAlive(f)
	if errno != 0 {
		return errno
	}
	return nil
}
