// Package cpu has aids to using processors and their caches well.
package cpu

import "unsafe"

// Stripes is the number of values that [Stripe] returns.
const Stripes = 16

// Stripe returns a number below [Stripes] that tends to stay the same within a goroutine and to differ between
// goroutines. A counter split by it is seldom passed between cores.
func Stripe() int {
	var onStack byte
	return int(uint64(uintptr(unsafe.Pointer(&onStack))>>11) * 0x9E3779B97F4A7C15 >> 60)
}

// Prefetch starts loading the cache line of *p, where the processor has a way. It never faults.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p)) }

// PrefetchAll is Prefetch for every cache line of b.
func PrefetchAll(b []byte) {
	if len(b) > 0 {
		prefetchAll(unsafe.Pointer(unsafe.SliceData(b)), len(b))
	}
}
