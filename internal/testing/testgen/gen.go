// Package testgen makes the keys and values of seeded tests.
package testgen

import (
	"bytes"
	"math/rand/v2"
)

// Gen makes the keys and values of a seeded test.
type Gen struct {
	*rand.Rand
	// Keys is about how many different keys there are, and PackSize is what value sizes are scaled to.
	Keys, PackSize int
	values         uint64
}

// New returns a generator.
func New(seed uint64, keys, packSize int) *Gen {
	return &Gen{Rand: rand.New(rand.NewPCG(seed, 1)), Keys: keys, PackSize: packSize}
}

// Fork returns a generator of the same keys, and of other values, for another goroutine.
func (g *Gen) Fork() *Gen {
	fork := New(g.Uint64(), g.Keys, g.PackSize)
	fork.values = g.Uint64()
	return fork
}

// Key returns a key. Keys are rich in 0x00 and 0xFF, are prefixes of each other, and some share a long prefix.
func (g *Gen) Key() []byte {
	n := g.IntN(g.Keys)
	var key []byte
	if n%5 == 0 {
		key = bytes.Repeat([]byte{'p'}, 21)
	}
	const digits = "\x00\xff\x01a\xfe"
	for n = n/2 + 1; n > 0; n = (n - 1) / len(digits) {
		key = append(key, digits[(n-1)%len(digits)])
	}
	return key
}

// Bound returns a key, a part of one, a key's successor, or nil.
func (g *Gen) Bound() []byte {
	switch key := g.Key(); g.IntN(6) {
	case 0:
		return nil
	case 1:
		return key[:1+g.IntN(len(key))]
	case 2:
		return append(key, 0)
	default:
		return key
	}
}

// Range returns the bounds of a range that is usually narrow.
func (g *Gen) Range() (start, end []byte) {
	if g.IntN(8) == 0 {
		return g.Bound(), g.Bound()
	}
	start = g.Key()
	return start, append(bytes.Clone(start), byte(g.IntN(256)), 0xFF)
}

// Value returns a value unlike any before it, unless it is very short. It may be empty, packed, direct or of
// several packs. Half of them compress, and most of those only with a dictionary.
func (g *Gen) Value() []byte {
	var size int
	switch n := g.IntN(20); {
	case n == 0:
		size = g.IntN(4)
	case n < 12:
		size = 8 + g.IntN(g.PackSize/4)
	case n < 19:
		size = g.PackSize/2 - 8 + g.IntN(g.PackSize/2+16)
	default:
		size = g.IntN(5 * g.PackSize)
	}
	g.values++
	switch g.values % 8 {
	case 0:
		return bytes.Repeat(Noise(g.values, 8), size/8+1)[:size]
	case 1, 2, 3:
		return Record(g.values, size)
	}
	return Noise(g.values, size)
}
