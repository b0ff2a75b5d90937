package bloom

import (
	"encoding/binary"
	"math/bits"
)

// keyHash is the two halves of a key's MurmurHash3 (x64, 128 bits, seed 0), then those of the key followed by a byte 1.
type keyHash [4]uint64

const blockSize = 16

// hashKey reads the key's whole blocks once for both hashes.
func hashKey(key []byte) keyHash {
	var m murmur
	rest := key
	for ; len(rest) >= blockSize; rest = rest[blockSize:] {
		m = m.absorb(block{binary.LittleEndian.Uint64(rest), binary.LittleEndian.Uint64(rest[8:])})
	}
	var tail block
	for i, b := range rest {
		tail.set(i, b)
	}
	plain := m.finish(tail, len(key))

	tail.set(len(rest), 1)
	if len(rest)+1 == blockSize {
		m, tail = m.absorb(tail), block{}
	}
	extended := m.finish(tail, len(key)+1)
	return keyHash{plain.h1, plain.h2, extended.h1, extended.h2}
}

// block is 16 bytes of input as little-endian words.
type block struct{ low, high uint64 }

// set gives a value to byte i, which is zero.
func (b *block) set(i int, value byte) {
	if i < 8 {
		b.low |= uint64(value) << (8 * i)
	} else {
		b.high |= uint64(value) << (8 * (i - 8))
	}
}

func (b block) scrambled() block {
	const c1, c2 = 0x87c37b91114253d5, 0x4cf5ad432745937f
	return block{bits.RotateLeft64(b.low*c1, 31) * c2, bits.RotateLeft64(b.high*c2, 33) * c1}
}

// murmur is the state of MurmurHash3.
type murmur struct{ h1, h2 uint64 }

func (m murmur) absorb(whole block) murmur {
	k := whole.scrambled()
	m.h1 = (bits.RotateLeft64(m.h1^k.low, 27)+m.h2)*5 + 0x52dce729
	m.h2 = (bits.RotateLeft64(m.h2^k.high, 31)+m.h1)*5 + 0x38495ab5
	return m
}

// finish takes the last, partial block of an input of this length, padded with zeros.
func (m murmur) finish(tail block, length int) murmur {
	k := tail.scrambled()
	h1, h2 := m.h1^k.low^uint64(length), m.h2^k.high^uint64(length)
	h1 += h2
	h2 += h1
	h1, h2 = avalanche(h1), avalanche(h2)
	h1 += h2
	return murmur{h1, h1 + h2}
}

func avalanche(x uint64) uint64 {
	x = (x ^ x>>33) * 0xff51afd7ed558ccd
	x = (x ^ x>>33) * 0xc4ceb9fe1a85ec53
	return x ^ x>>33
}
