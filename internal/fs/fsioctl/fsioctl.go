// Package fsioctl inserts and removes bytes in the middle of a file on a mounted TableFS. Linux does not pass
// fallocate's modes for that to FUSE, so they travel as ioctls, which docs/tablefs.md describes.
package fsioctl

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Op is an ioctl's number.
type Op uint8

// The operations.
const (
	OpInsertHole Op = 1 + iota
	OpInsert
	OpCollapse
)

const (
	ioctlType = 0xE7
	headerLen = 16
	sizeShift = 16
	sizeMask  = 1<<13 - 1 // what every architecture allows

	// MaxAtomicInsert is the most data that one ioctl carries.
	MaxAtomicInsert = 4096
)

// ErrNotTableFS means that the file is on another file system.
var ErrNotTableFS = errors.New("not a file on a mounted TableFS")

// Request is one ioctl.
type Request struct {
	Op       Op
	Off, Len int64
	// Data has Len bytes for OpInsert, and is otherwise empty.
	Data []byte
}

func (r *Request) encode() (cmd uint32, arg []byte) {
	arg = binary.NativeEndian.AppendUint64(binary.NativeEndian.AppendUint64(nil, uint64(r.Off)), uint64(r.Len))
	arg = append(arg, r.Data...)
	return writeDirection | uint32(len(arg))<<sizeShift | ioctlType<<8 | uint32(r.Op), arg
}

// Decode is for the server. It fails with ENOTTY for another's ioctl, and EINVAL for a malformed one. Data borrows arg.
func Decode(cmd uint32, arg []byte) (Request, error) {
	op := Op(cmd)
	if cmd&^(sizeMask<<sizeShift|0xff) != writeDirection|ioctlType<<8 || op < OpInsertHole || op > OpCollapse {
		return Request{}, syscall.ENOTTY
	}
	if len(arg) < headerLen {
		return Request{}, syscall.EINVAL
	}
	r := Request{op, int64(binary.NativeEndian.Uint64(arg)), int64(binary.NativeEndian.Uint64(arg[8:])), arg[headerLen:]}
	if op == OpInsert && r.Len != int64(len(r.Data)) || op != OpInsert && len(r.Data) > 0 {
		return Request{}, syscall.EINVAL
	}
	return r, nil
}

// Insert puts data at off, which is at most the file's size, and shifts what follows. Up to MaxAtomicInsert bytes go
// in as one step. More is a hole that is then filled, so f must be open for writing, without O_APPEND.
func Insert(f *os.File, off int64, data []byte) error {
	if len(data) <= MaxAtomicInsert {
		return send(f, "insert", Request{OpInsert, off, int64(len(data)), data})
	}
	if err := InsertHole(f, off, int64(len(data))); err != nil {
		return err
	}
	if _, err := f.WriteAt(data, off); err != nil {
		return errors.Join(err, Collapse(f, off, int64(len(data))))
	}
	return nil
}

// InsertHole is Insert of n zeros that take no room.
func InsertHole(f *os.File, off, n int64) error {
	return send(f, "insert", Request{Op: OpInsertHole, Off: off, Len: n})
}

// Collapse removes n bytes at off, all within the file, and shifts what follows.
func Collapse(f *os.File, off, n int64) error {
	return send(f, "collapse", Request{Op: OpCollapse, Off: off, Len: n})
}

func send(f *os.File, verb string, r Request) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return &fs.PathError{Op: verb, Path: f.Name(), Err: errors.New("not a regular file")}
	}
	cmd, arg := r.encode()
	if err = ioctl(f, cmd, arg); errors.Is(err, unix.ENOTTY) || errors.Is(err, unix.ENOSYS) || errors.Is(err, errors.ErrUnsupported) {
		err = ErrNotTableFS
	}
	if err != nil {
		return &fs.PathError{Op: verb, Path: f.Name(), Err: err}
	}
	// The kernel appends at the size that it last heard of, and this makes it ask.
	_, err = f.Stat()
	return err
}
