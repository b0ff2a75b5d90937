//go:build linux

package main

import (
	"errors"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An aioQueue makes asynchronous writes to one file, as libaio does.
type aioQueue struct {
	t       testing.TB
	context uintptr
	file    *os.File
}

// aioRequest is the kernel's struct iocb.
type aioRequest struct {
	tag                  uint64
	_                    [2]uint32
	opcode               uint16
	_                    int16
	fd                   uint32
	buffer, size, offset uint64
	_                    [2]uint64
}

// aioEvent is the kernel's struct io_event.
type aioEvent struct {
	tag, _    uint64
	result, _ int64
}

func newAIOQueue(t testing.TB, file *os.File, depth int) *aioQueue {
	q := &aioQueue{t: t, file: file}
	_, _, errno := unix.Syscall(unix.SYS_IO_SETUP, uintptr(depth), uintptr(unsafe.Pointer(&q.context)), 0)
	if errno != 0 {
		t.Skipf("no asynchronous I/O: %v", errno)
	}
	t.Cleanup(func() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, q.context, 0, 0) })
	return q
}

// startWrite borrows data, which must lie outside Go's memory, until await has returned its offset.
func (q *aioQueue) startWrite(data []byte, off int) {
	const pwrite = 1
	request := &aioRequest{
		tag: uint64(off), opcode: pwrite, fd: uint32(q.file.Fd()),
		buffer: uint64(uintptr(unsafe.Pointer(&data[0]))), size: uint64(len(data)), offset: uint64(off),
	}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		q.t.Fatalf("starting a write: %v", errno)
	}
}

// await returns the offset of the next write to end.
func (q *aioQueue) await() int {
	for {
		var event aioEvent
		_, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, q.context, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
		if errors.Is(errno, unix.EINTR) {
			continue
		}
		if errno != 0 || event.result <= 0 {
			q.t.Fatalf("a write gave %d: %v", event.result, errno)
		}
		return int(event.tag)
	}
}
