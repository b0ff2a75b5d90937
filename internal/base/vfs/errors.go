package vfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// describe names the call and the whole path, and says so if the file system has no such call.
func describe(op, path string, err error) error {
	if err == nil {
		return nil
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	if unsupported(err) {
		return lacking(op, path, err)
	}
	return &os.PathError{Op: op, Path: path, Err: err}
}

func unsupported(err error) bool { return errors.Is(err, errors.ErrUnsupported) }

func lacking(op, path string, err error) error {
	return fmt.Errorf("%w: %w", ErrLacking, &os.PathError{Op: op, Path: path, Err: err})
}

func lockError(path string, err error) error {
	switch {
	case errors.Is(err, unix.EWOULDBLOCK) || errors.Is(err, unix.EACCES):
		return ErrLocked
	case errors.Is(err, unix.ENOLCK) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EBADF):
		return lacking("lock", path, err)
	}
	return describe("lock", path, err)
}
