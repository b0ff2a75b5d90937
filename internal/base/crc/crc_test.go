package crc

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestEveryLengthAgreesWithTheStandardLibrary(t *testing.T) {
	source, data := rand.NewChaCha8([32]byte{}), make([]byte, 7000)
	_, _ = source.Read(data) // it cannot fail
	for n := range len(data) - 8 {
		sum, part := uint32(source.Uint64()), data[source.Uint64()%8:][:n]
		if got, want := Update(sum, part), crc32.Update(sum, castagnoli, part); got != want {
			t.Fatalf("%d bytes: got %#x, want %#x", n, got, want)
		}
	}
}

func BenchmarkUpdate(b *testing.B) {
	data := make([]byte, 8<<10)
	standard := func(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli, data) }
	for _, n := range []int{40, 118, 1019, 4096} {
		for name, update := range map[string]func(uint32, []byte) uint32{"ours": Update, "standard": standard} {
			b.Run(fmt.Sprint(n, "/", name), func(b *testing.B) {
				for i := 0; b.Loop(); i++ {
					update(0, data[i%8:][:n])
				}
			})
		}
	}
}
