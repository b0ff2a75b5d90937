// Package spacetest makes seeded random changes to an address space, and to the byte array that it should equal.
package spacetest

import (
	"math/rand/v2"
	"slices"

	"github.com/kvrangedb/kvr/internal/flex/flextree"
)

const recordSize = flextree.MaxRecordLen

// Editor is the changes that a space takes.
type Editor interface {
	WriteAt(p []byte, off int64) error
	Insert(p []byte, off int64) error
	InsertHole(off, n int64) error
	Collapse(off, n int64) error
	PunchHole(off, n int64) error
	Truncate(size int64) error
}

// RandomBytes returns n bytes, none of them zero.
func RandomBytes(rng *rand.Rand, n int) []byte {
	p := make([]byte, n+8)
	for i := 0; i < n; i += 8 {
		v := rng.Uint64() | 0x0101010101010101
		p[i], p[i+1], p[i+2], p[i+3] = byte(v), byte(v>>8), byte(v>>16), byte(v>>24)
		p[i+4], p[i+5], p[i+6], p[i+7] = byte(v>>32), byte(v>>40), byte(v>>48), byte(v>>56)
	}
	return p[:n]
}

// ChangeAtRandom makes the same change to tx and to model, whose size it keeps around target.
// LastEnd is where the last write ended, from which some writes go on.
func ChangeAtRandom(rng *rand.Rand, tx Editor, model []byte, target int, lastEnd *int) ([]byte, error) {
	n := 1 + rng.IntN(1<<rng.IntN(12))
	if rng.IntN(25) == 0 {
		n = rng.IntN(3 * recordSize)
	}
	off := rng.IntN(len(model) + 1)
	grow := func(size int) { model = append(model, make([]byte, max(0, size-len(model)))...) }
	choice := rng.IntN(200)
	if len(model) > target && choice%2 == 0 {
		choice = 150
	}
	switch {
	case choice < 90:
		switch rng.IntN(12) {
		case 0:
			off += rng.IntN(5000)
		case 1:
			off -= off % recordSize
		case 2, 3, 4:
			off = *lastEnd
		}
		p := RandomBytes(rng, n)
		if n > 0 {
			grow(off + n)
			copy(model[off:], p)
			*lastEnd = off + n
		}
		return model, tx.WriteAt(p, int64(off))
	case choice < 135:
		p := RandomBytes(rng, n)
		return slices.Insert(model, off, p...), tx.Insert(p, int64(off))
	case choice < 145:
		return slices.Insert(model, off, make([]byte, n)...), tx.InsertHole(int64(off), int64(n))
	case choice < 175:
		n = min(n, len(model)-off)
		return slices.Delete(model, off, off+n), tx.Collapse(int64(off), int64(n))
	case choice < 197:
		clear(model[off:min(off+n, len(model))])
		return model, tx.PunchHole(int64(off), int64(n))
	default:
		size := rng.IntN(target + target/4)
		if rng.IntN(10) == 0 {
			size = 0
		}
		grow(size)
		return model[:size], tx.Truncate(int64(size))
	}
}
