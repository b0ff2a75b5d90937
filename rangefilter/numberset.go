package rangefilter

import "math/bits"

// numberSet is a set of numbers in Elias-Fano form, which takes about two bits a number more than their mean distance has.
//
// A number's bucket is all but its low bits. High has, for each bucket in turn, a one for each of its numbers and then
// a zero. Low has the low bits of all numbers, in ascending order.
type numberSet struct {
	len, buckets, lowBits int
	high, low             []uint64
	// Where in high each stride of buckets starts.
	strides []int
}

const (
	maxLowBits    = 16
	strideBuckets = 512
)

func wordsFor(bitCount int) int { return (bitCount + 63) / 64 }

// shapeFor returns an empty set with the largest universe in which n numbers take about size bits, within reason.
func shapeFor(n int, size float64) numberSet {
	lowBits := min(maxLowBits, max(0, int(size)/n-2))
	return numberSet{lowBits: lowBits, buckets: min(2*n, max(n, int(size)-n*(lowBits+1)))}
}

// universe is above every number of the set.
func (s *numberSet) universe() uint64 { return uint64(s.buckets) << s.lowBits }

// fill gives an empty set its numbers, which ascend.
func (s *numberSet) fill(numbers []uint64) {
	s.len = len(numbers)
	s.high, s.low = make([]uint64, wordsFor(s.len+s.buckets)), make([]uint64, wordsFor(s.len*s.lowBits))
	for i, n := range numbers {
		at := int(n>>s.lowBits) + i
		s.high[at/64] |= 1 << (at % 64)
		low, at := n&(1<<s.lowBits-1), i*s.lowBits
		if low != 0 {
			s.low[at/64] |= low << (at % 64)
		}
		if spilled := low >> (64 - at%64); spilled != 0 {
			s.low[at/64+1] |= spilled
		}
	}
	s.findStrides()
}

func (s *numberSet) findStrides() {
	s.strides = make([]int, (s.buckets+strideBuckets-1)/strideBuckets)
	for i := 1; i < len(s.strides); i++ {
		s.strides[i] = s.skipBuckets(s.strides[i-1], strideBuckets)
	}
}

// skipBuckets returns the place in high after so many more zeros, which it must have.
func (s *numberSet) skipBuckets(at, n int) int {
	for n > 0 {
		zeros := ^s.high[at/64] >> (at % 64)
		if count := bits.OnesCount64(zeros); count < n {
			at, n = at/64*64+64, n-count
			continue
		}
		for range n - 1 {
			zeros &= zeros - 1
		}
		return at + bits.TrailingZeros64(zeros) + 1
	}
	return at
}

func (s *numberSet) lowOf(i int) uint64 {
	if s.lowBits == 0 {
		return 0
	}
	at := i * s.lowBits
	low := s.low[at/64] >> (at % 64)
	if at%64+s.lowBits > 64 {
		low |= s.low[at/64+1] << (64 - at%64)
	}
	return low & (1<<s.lowBits - 1)
}

// mayHave reports whether the set has a number from first to last inclusive, or is too crowded there to tell quickly.
func (s *numberSet) mayHave(first, last uint64) bool {
	bucket := int(first >> s.lowBits)
	at := s.skipBuckets(s.strides[bucket/strideBuckets], bucket%strideBuckets)
	for range maxSpan {
		i := at - bucket
		if i == s.len || uint64(bucket) > last>>s.lowBits {
			return false
		}
		ones := s.high[at/64] >> (at % 64)
		if ones&1 == 0 {
			empty := min(bits.TrailingZeros64(ones), 64-at%64)
			at, bucket = at+empty, bucket+empty
			continue
		}
		if n := uint64(bucket)<<s.lowBits | s.lowOf(i); n >= first {
			return n <= last
		}
		at++
	}
	return true
}

func (s *numberSet) size() int { return 8 * (len(s.high) + len(s.low) + len(s.strides)) }
