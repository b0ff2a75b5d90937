package rangefilter

import (
	"iter"
	"math/bits"
)

// ruler numbers cells of one depth in the order of their keys, and wastes no number on a byte that no key has. So a
// range of decimal or hexadecimal keys covers as few cells as one of binary keys, even where its digits carry.
//
// A key's bytes from start up to end are digits, each its rank in the alphabet, and a missing one is 0. The bytes
// before them are its head, which a ruler does not look at. A depth within a byte drops low bits of the last digit.
type ruler struct {
	depth, start int
	// A bit for each byte value that the keys have as a digit.
	alphabet [4]uint64
	// How many members the alphabet has before each of its words, and in all.
	ranks [4]uint8
	radix uint64
}

const (
	maxDigits = 18
	// maxNumber leaves room to add to a number without overflow.
	maxNumber = 1 << 62
)

// newRuler returns a ruler for keys, which all have the same first shared bytes, and are not all shorter than depth.
func newRuler(keys iter.Seq[[]byte], shared, depth int) ruler {
	r := ruler{depth: depth}
	r.start = max(min(shared, r.end()-1), r.end()-maxDigits)
	for key := range keys {
		for _, b := range r.digits(key) {
			r.alphabet[b/64] |= 1 << (b % 64)
		}
	}
	r.countAlphabet()
	for !r.fits() {
		r.start++
	}
	return r
}

func (r *ruler) countAlphabet() {
	for i, word := range r.alphabet {
		r.ranks[i] = uint8(r.radix)
		r.radix += uint64(bits.OnesCount64(word))
	}
}

// fits reports whether all numbers are below maxNumber.
func (r *ruler) fits() bool {
	numbers := uint64(1)
	for range r.end() - r.start {
		if numbers > maxNumber/max(1, r.radix) {
			return false
		}
		numbers *= r.radix
	}
	return true
}

func (r *ruler) end() int { return (r.depth + 7) / 8 }

func (r *ruler) digits(key []byte) []byte { return key[min(r.start, len(key)):min(r.end(), len(key))] }

// reading is where a key falls on a ruler.
type reading struct {
	// The key's number. If it is foreign, this is the least number that a greater key can have.
	number uint64
	// Whether the key has a byte that is not in the alphabet. Its digits end with that one.
	foreign bool
	// How many numbers start with the key's digits, and the last of those digits.
	span, lastDigit uint64
}

func (r *ruler) read(key []byte) reading {
	at, missing := reading{span: 1}, r.end()-r.start
	for _, b := range r.digits(key) {
		word, bit := r.alphabet[b/64], uint64(1)<<(b%64)
		at.lastDigit = uint64(r.ranks[b/64]) + uint64(bits.OnesCount64(word&(bit-1)))
		at.number = at.number*r.radix + at.lastDigit
		missing--
		if word&bit == 0 {
			at.foreign = true
			break
		}
	}
	for range missing {
		at.span *= r.radix
	}
	at.number *= at.span
	return at
}

// between returns the numbers, from first up to end, that keys from lo up to hi can have. The two have one head.
func (r *ruler) between(lo, hi []byte, shortestKey int) (first, end uint64) {
	at := r.read(hi)
	// A key below hi has the same number if it differs only after the digits, or lacks digits that are 0.
	differsLater := len(hi) > r.end() && !at.foreign && !allZero(hi[r.end():])
	mayLackZeros := shortestKey < len(hi) && (at.lastDigit == 0 || len(hi) > r.end() && !at.foreign)
	if differsLater || mayLackZeros {
		at.number++
	}
	return r.read(lo).number, at.number
}

// cell returns the cell of a number.
func (r *ruler) cell(number uint64) uint64 {
	dropped := 8*r.end() - r.depth
	if dropped == 0 {
		return number
	}
	return number/r.radix*((r.radix-1)>>dropped+1) + number%r.radix>>dropped
}

func allZero(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}
