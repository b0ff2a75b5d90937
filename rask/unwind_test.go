package rask

import (
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/unwind"
)

func TestAFunctionThatNeverReturnsLeavesTheIndexSound(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		const positions = 2000
		random, armed := rand.New(rand.NewPCG(1, 2)), false
		mayLeave := func() {
			if armed && random.IntN(8) == 0 {
				leave()
			}
		}
		x := New(func(whole Range, address uint64, part Range) uint64 {
			mayLeave()
			return divideAddress(whole, address, part)
		}, func(left Range, a uint64, right Range, b uint64) (uint64, bool) {
			mayLeave()
			return mergeAddresses(left, a, right, b)
		})
		var model [positions]uint64
		cutShort := 0
		for i := range uint64(3000) {
			start := random.Uint64N(positions)
			r, address := Range{start, min(positions, start+1+random.Uint64N(1<<random.IntN(9)))}, (i+1)*positions
			armed = true
			left := unwind.Left(func() { x.Put(r, address) })
			if armed = false; left {
				cutShort++
				checkStructure(t, x, new(shape))
				x.Put(r, address)
			}
			for at := r.Start; at < r.End; at++ {
				model[at] = address + at - r.Start
			}
		}
		var got [positions]uint64
		for r, address := range x.All() {
			for at := r.Start; at < r.End; at++ {
				got[at] = address + at - r.Start
			}
		}
		if got != model || cutShort == 0 {
			t.Errorf("after %d writes were cut short and repeated, the index differs from its model", cutShort)
		}
	})
}
