package rangefilter

import (
	"encoding/binary"
	"math/bits"
)

// window returns the eight bytes of key from offset as a big-endian number. Bytes past the end count as zero.
func window(key []byte, offset int) uint64 {
	if len(key) >= offset+8 {
		return binary.BigEndian.Uint64(key[offset:])
	}
	return paddedWindow(key, offset)
}

func paddedWindow(key []byte, offset int) uint64 {
	var w uint64
	for i := offset; i < len(key); i++ {
		w |= uint64(key[i]) << (56 - 8*(i-offset))
	}
	return w
}

// sharedBits returns the number of leading bits that a and b have in common.
func sharedBits(a, b []byte) int {
	n := min(len(a), len(b))
	i := 0
	for ; i+8 <= n; i += 8 {
		if diff := binary.BigEndian.Uint64(a[i:]) ^ binary.BigEndian.Uint64(b[i:]); diff != 0 {
			return 8*i + bits.LeadingZeros64(diff)
		}
	}
	for ; i < n; i++ {
		if diff := a[i] ^ b[i]; diff != 0 {
			return 8*i + bits.LeadingZeros8(diff)
		}
	}
	return 8 * n
}

// less reports whether a sorts before b, given that they share exactly their first shared bytes.
func less(a, b []byte, shared int) bool {
	return shared < len(b) && (shared == len(a) || a[shared] < b[shared])
}
