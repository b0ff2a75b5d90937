package vfs

import (
	"math"
	"testing"
)

func TestAbsurdFreeSpaceIsUnknown(t *testing.T) {
	for blocks, want := range map[uint64]bool{0: true, 1 << 40: true, 1<<51 - 1: false, 1 << 51: false, math.MaxUint64: false} {
		if free, known := freeBytes(blocks, 4096); known != want || known && free != int64(blocks)*4096 {
			t.Errorf("%d blocks give %d bytes, known: %t", blocks, free, known)
		}
	}
}
