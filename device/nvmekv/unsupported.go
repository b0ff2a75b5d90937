//go:build !linux

package nvmekv

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

func open(string, device.Mode) (device.Device, error) {
	return nil, fmt.Errorf("%w: NVMe passthrough needs Linux 6.0 or later", errors.ErrUnsupported)
}
