//go:build linux

package nvmekv

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// The ioctl requests.
const (
	requestID    = 0x4E40
	requestAdmin = 0xC0504E47
	requestIO    = 0xC0504E48
)

// passthru is the kernel's struct nvme_passthru_cmd64, in the host's byte order.
type passthru [80]byte

// ioctlFunc is the system call. Data is the buffer whose address is in arg.
type ioctlFunc func(fd, request uintptr, arg *passthru, data []byte) (uintptr, unix.Errno)

func systemIoctl(fd, request uintptr, arg *passthru, _ []byte) (uintptr, unix.Errno) {
	r, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(arg)))
	return r, errno
}

func open(path string, mode device.Mode) (device.Device, error) {
	// The node is opened again for each claim, by when the working directory may be another.
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, drive.ExplainOpen(err)
	}
	if info.Mode()&fs.ModeCharDevice == 0 {
		return nil, fmt.Errorf("%w: it is not a character device; %s", device.ErrIncompatible, nodeRemedy)
	}
	return openNode(path, mode, systemIoctl)
}

// exchange passes one command to the kernel, and returns dword 0 of its completion. An error is a status from
// the drive or an errno from the host.
func (p *port) exchange(request uintptr, c *command) (uint32, error) {
	arg := c.encode(p.nsid)
	if len(c.data) > 0 {
		// The kernel gets the address as an integer, which the runtime would not adjust if it moved the buffer.
		var pinner runtime.Pinner
		pinner.Pin(&c.data[0])
		defer pinner.Unpin()
		binary.NativeEndian.PutUint64(arg[offsetAddress:], uint64(uintptr(unsafe.Pointer(&c.data[0]))))
	}
	r, errno := p.ioctl(p.fd, request, &arg, c.data)
	if errno != 0 {
		return 0, errno
	}
	if r != 0 {
		return 0, status(r)
	}
	return uint32(binary.NativeEndian.Uint64(arg[offsetResult:])), nil
}
