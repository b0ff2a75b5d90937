package drive

import (
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// maxSize is 16 PiB: more than any drive holds, and little enough that the sizes of an array's members add up.
const maxSize = 1 << 54

// Capacity converts the capacity that a drive reports. One that no drive has becomes 0, for unknown: SPDK's
// Key Value namespace, for one, reports all ones.
func Capacity(reported uint64) int64 {
	if reported > maxSize {
		return 0
	}
	return int64(reported)
}

// Usage converts both of a drive's figures. A drive that states neither has the zero Usage. One that states only its
// capacity gives an error, since any Usage would claim to know how much of that is free.
func Usage(used, capacity uint64) (device.Usage, error) {
	switch {
	case used <= maxSize:
		return device.Usage{Used: int64(used), Capacity: Capacity(capacity)}, nil
	case Capacity(capacity) == 0:
		return device.Usage{}, nil
	}
	return device.Usage{}, fmt.Errorf("the drive reports that %d of its %d bytes are in use", used, capacity)
}
