package fscore

import (
	"errors"
	"syscall"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/flex"
)

// Errno returns the number that stands for a non-nil error of this package: EIO if there is no better one.
func Errno(err error) syscall.Errno {
	// Only a bare number is ours. One that the store wrapped describes the host's files, not these.
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // see above
		return errno
	}
	switch {
	case errors.Is(err, storeerr.ErrFenced), errors.Is(err, storeerr.ErrStale):
		return syscall.ESTALE
	case errors.Is(err, device.ErrNoSpace):
		return syscall.ENOSPC
	case errors.Is(err, device.ErrReadOnly):
		return syscall.EROFS
	case errors.Is(err, device.ErrClosed):
		return syscall.ENOTCONN
	case errors.Is(err, flex.ErrRange):
		return syscall.EINVAL
	case errors.Is(err, flex.ErrTooLarge):
		return syscall.EFBIG
	}
	return syscall.EIO
}
