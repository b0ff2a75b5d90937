package drive

// maxSize is 16 PiB: more than any drive holds, and little enough that the sizes of an array's members add up.
const maxSize = 1 << 54

// Size converts a number of bytes that a drive reports. One that no drive has becomes 0, for unknown: SPDK's
// Key Value namespace, for one, reports a capacity of all ones.
func Size(reported uint64) int64 {
	if reported > maxSize {
		return 0
	}
	return int64(reported)
}
