package measure

import (
	"math"
	"math/bits"
	"time"
)

// subBits gives each power of two 32 buckets, so a percentile is within 2% of the truth.
const subBits = 5

// Histogram counts latencies. The zero value is empty. It is for one goroutine.
type Histogram struct {
	counts  [64 << subBits]uint32
	total   int64
	longest time.Duration
}

// Add counts one latency.
func (h *Histogram) Add(d time.Duration) {
	ns := uint64(max(d, 0))
	shift := max(bits.Len64(ns)-subBits-1, 0)
	h.counts[uint64(shift)<<subBits+ns>>shift]++
	h.total++
	h.longest = max(h.longest, d)
}

// Merge adds other's counts.
func (h *Histogram) Merge(other *Histogram) {
	for i, n := range &other.counts {
		h.counts[i] += n
	}
	h.total += other.total
	h.longest = max(h.longest, other.longest)
}

// Longest returns the highest latency, exactly.
func (h *Histogram) Longest() time.Duration { return h.longest }

// Micros returns the latency that the fraction q of all do not exceed, in microseconds, or 0 if there are none.
func (h *Histogram) Micros(q float64) float64 {
	left := int64(math.Ceil(q * float64(h.total)))
	for i, n := range &h.counts {
		if left -= int64(n); left <= 0 && n > 0 {
			shift := max(i>>subBits-1, 0)
			return math.Ldexp(float64(i-shift<<subBits)+0.5, shift) / 1000
		}
	}
	return 0
}
