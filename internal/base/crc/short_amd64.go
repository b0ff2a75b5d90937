package crc

import (
	"hash/crc32"

	"golang.org/x/sys/cpu"
)

// updateShort sums three thirds of its input side by side, each of up to maxWords words of eight bytes.
const maxWords = 256

var (
	// shortBelow is 0 if the processor lacks the instructions.
	shortBelow int
	// shifts[n] is x^(64n-33) modulo the polynomial. A carry-less product with it, once reduced, is a sum as it would be
	// after n more words of zeros.
	shifts [2*maxWords + 1]uint32
)

func init() {
	if cpu.X86.HasSSE42 && cpu.X86.HasPCLMULQDQ {
		shortBelow = 3 * 8 * maxWords
	}
	power := uint32(1) // x^31, as the bits are reflected
	for n := 1; n < len(shifts); n++ {
		shifts[n] = power
		for range 64 {
			power = power>>1 ^ power&1*crc32.Castagnoli
		}
	}
}

//go:noescape
func updateShort(sum uint32, data []byte) uint32
