package measure

import (
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

func TestPercentiles(t *testing.T) {
	for _, unit := range []time.Duration{1, time.Microsecond, time.Second} {
		var h Histogram
		for i := range 10_000 {
			h.Add(time.Duration(i+1) * unit)
		}
		for _, q := range []float64{0.01, 0.5, 0.99, 1} {
			if got, want := h.Micros(q), 10*q*float64(unit); math.Abs(got/want-1) > 0.02 {
				t.Errorf("quantile %v is %v µs, want %v", q, got, want)
			}
		}
	}
}

func TestDriveDoesEachOperationOnce(t *testing.T) {
	for _, count := range []uint64{0, 1, 63, 100_003} {
		done := make([]atomic.Int32, count)
		outcome, err := Drive(Load{Count: count, Stride: 17}, slices.Repeat([]Op{func(i uint64) error {
			done[i].Add(1)
			return nil
		}}, 4))
		if err != nil || outcome.Ops != int64(count) {
			t.Fatalf("%d of %d operations: %v", outcome.Ops, count, err)
		}
		for i := range done {
			if n := done[i].Load(); n != 1 {
				t.Fatalf("operation %d of %d ran %d times", i, count, n)
			}
		}
	}
}

func TestAFailureStopsAllClients(t *testing.T) {
	broken := errors.New("broken")
	ops := []Op{func(uint64) error { return nil }, func(uint64) error { return broken }}
	if _, err := Drive(Load{Limit: time.Hour, Stride: 17}, ops); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}
