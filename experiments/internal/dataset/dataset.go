// Package dataset makes records that look random, and checks them, in a few nanoseconds and with no table.
//
// A record is known by its rank, its place in key order. So a scan knows which keys it must meet.
package dataset

import (
	"encoding/binary"
	"math"
	"math/bits"
)

// KeySize is the length of every key.
const KeySize = 16

// Key is a record's key.
type Key [KeySize]byte

// Set is Records keys, spread evenly over all keys, with values of ValueSize bytes, at least 16.
type Set struct {
	Records   uint64
	ValueSize int

	// events says that the values are JSON, of about ValueSize bytes. Otherwise they do not compress.
	events bool

	seed, stride uint64
	// jitter masks the random part of a key's first word, which leaves a gap of at least stride/2 after each key.
	jitter uint64
	// orderBits is the width of the numbers that Shuffled permutes.
	orderBits int
}

// New returns a set of at least 2 records.
func New(records int64, valueSize int, seed uint64) *Set {
	stride := math.MaxUint64 / uint64(records)
	return &Set{
		Records: uint64(records), ValueSize: valueSize, seed: Mix(seed + 1), stride: stride,
		jitter: 1<<(bits.Len64(stride)-2) - 1, orderBits: max(2, bits.Len64(uint64(records-1))),
	}
}

// Mix is a bijection that scatters its input.
func Mix(x uint64) uint64 {
	x = (x ^ x>>32) * 0x9e3779b97f4a7c15
	x = (x ^ x>>29) * 0xbf58476d1ce4e5b9
	return x ^ x>>32
}

// RecordSize is the bytes of a key and its value.
func (s *Set) RecordSize() int64 { return int64(KeySize + s.ValueSize) }

func (s *Set) words(rank uint64) (high, low uint64) {
	h := Mix(rank + s.seed)
	return rank*s.stride + h&s.jitter, bits.ReverseBytes64(h)
}

// Key sets k to the key of that rank.
func (s *Set) Key(k *Key, rank uint64) {
	high, low := s.words(rank)
	binary.BigEndian.PutUint64(k[:], high)
	binary.BigEndian.PutUint64(k[8:], low)
}

// Extra sets k to the i-th of a series of further keys, which fall at random among those of the set.
func (s *Set) Extra(k *Key, i uint64) {
	s.Key(k, s.Shuffled(i%s.Records))
	binary.BigEndian.PutUint64(k[:], binary.BigEndian.Uint64(k[:])+1+i/s.Records)
}

// IsKey reports whether key has that rank.
func (s *Set) IsKey(key []byte, rank uint64) bool {
	high, low := s.words(rank)
	return len(key) == KeySize && binary.BigEndian.Uint64(key) == high && binary.BigEndian.Uint64(key[8:]) == low
}

// Shuffled returns the i-th rank of a random order of them all.
func (s *Set) Shuffled(i uint64) uint64 {
	// Each step is a bijection of the numbers below a power of two, and is repeated until it gives a rank.
	mask, half := uint64(1)<<s.orderBits-1, s.orderBits/2
	for {
		i = (i + s.seed) * 0x9e3779b97f4a7c15 & mask
		i = (i ^ i>>half) * 0xbf58476d1ce4e5b9 & mask
		i = (i ^ i>>half) * 0x94d049bb133111eb & mask
		if i ^= i >> half; i < s.Records {
			return i
		}
	}
}

// Random is a small generator for one goroutine. Any value is a seed.
type Random uint64

// Uint64 returns the next number.
func (r *Random) Uint64() uint64 {
	*r += 0x9e3779b97f4a7c15
	return Mix(uint64(*r))
}

// Below returns a number less than n.
func (r *Random) Below(n uint64) uint64 {
	high, _ := bits.Mul64(r.Uint64(), n)
	return high
}
