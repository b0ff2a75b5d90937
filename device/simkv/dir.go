package simkv

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
)

// OpenDir opens the device in a directory.
func OpenDir(dir string, cfg Config, mode device.Mode) (*Device, error) {
	return nil, errors.ErrUnsupported
}
