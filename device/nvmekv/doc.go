// Package nvmekv runs a store on a namespace with the NVMe Key Value command set, through the passthrough calls of
// Linux 6.0 and later, in pure Go. Importing it registers the scheme "nvme", as in nvme:/dev/ng0n1.
//
// The command set's Store has the opcode of a block namespace's Write. So opening identifies the namespace first,
// and refuses one that does not say that it is Key Value before any I/O command is sent.
//
// A drive's listing is stable only while nothing is written, and has no filter. So List reads every key on the
// drive, and stores and deletes wait until it has.
package nvmekv

import (
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

func init() { device.Register("nvme", Open) }

// Open opens the namespace whose generic character device is at path. It needs CAP_SYS_ADMIN, and it returns
// [device.ErrIncompatible] for anything but a Key Value namespace. No mode creates a namespace.
func Open(path string, mode device.Mode) (device.Device, error) {
	if path == "" {
		return nil, fmt.Errorf("%w: name a namespace's node, as in nvme:/dev/ng0n1", device.ErrLocation)
	}
	dev, err := open(path, mode)
	if err != nil {
		return nil, fmt.Errorf("nvme:%s: %w", path, err)
	}
	return dev, nil
}
