package vfs

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	pagesPerQuestion = 256
	// Linux cuts advice short at the disk's largest request, which is seldom below this.
	sureFetch = 128 << 10
)

var pageSize = os.Getpagesize()

// fromPageStart extends a part of a mapping, which is not empty, back to the start of its page.
func fromPageStart(part []byte) []byte {
	start := unsafe.Pointer(unsafe.SliceData(part))
	before := int(uintptr(start) & uintptr(pageSize-1))
	return unsafe.Slice((*byte)(unsafe.Add(start, -before)), before+len(part))
}

// Cached always says yes on Linux if the process neither owns the file nor may write it.
func (*osMapping) Cached(part []byte) bool {
	var states [pagesPerQuestion]byte
	for rest := fromPageStart(part); len(rest) > 0; {
		length := min(len(rest), len(states)*pageSize)
		_, _, errno := unix.Syscall(unix.SYS_MINCORE,
			uintptr(unsafe.Pointer(&rest[0])), uintptr(length), uintptr(unsafe.Pointer(&states)))
		if errno != 0 {
			return true
		}
		for _, state := range states[:(length+pageSize-1)/pageSize] {
			if state&1 == 0 {
				return false
			}
		}
		rest = rest[length:]
	}
	return true
}

func (*osMapping) Fetch(part []byte) {
	pages := fromPageStart(part)
	_ = unix.Madvise(pages, unix.MADV_WILLNEED) // advice that fails costs only time
	for at := sureFetch; at < len(pages); at += sureFetch {
		_ = unix.Madvise(pages[at:min(at+sureFetch, len(pages))], unix.MADV_WILLNEED)
	}
}

func (*osMapping) Await(part []byte) { populate(fromPageStart(part)) }
