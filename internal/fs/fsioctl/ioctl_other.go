//go:build !linux

package fsioctl

import (
	"errors"
	"os"
)

const writeDirection = 1 << 30

func ioctl(*os.File, uint32, []byte) error { return errors.ErrUnsupported }
