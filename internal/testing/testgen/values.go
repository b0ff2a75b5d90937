package testgen

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
)

// Noise returns bytes that follow from seed and do not compress, for a test in which a value must take its size.
func Noise(seed uint64, size int) []byte {
	source, noise := rand.NewPCG(seed, 0), make([]byte, 0, size+8)
	for len(noise) < size {
		noise = binary.LittleEndian.AppendUint64(noise, source.Uint64())
	}
	return noise[:size:size]
}

// Record returns text that follows from seed, and has much in common with that of other seeds and little with itself.
func Record(seed uint64, size int) []byte {
	fields := [...]string{"identifier", "customer", "warehouse", "quantity_ordered", "price_in_cents", "delivery_window", "zip"}
	source, text := rand.NewPCG(seed, 0), fmt.Appendf(nil, "%x", seed)
	for i := 0; len(text) < size; i++ {
		text = fmt.Appendf(text, `,"%s":%d`, fields[i%len(fields)], source.Uint64()%100)
	}
	return text[:size:size]
}
