package cpu

import (
	"runtime"
	"sync"
	"testing"
)

// Holders that yield make the others run out of spins, and sleep.
func TestMutexExcludesAndWakesEverySleeper(t *testing.T) {
	const goroutines, rounds = 8, 5000
	var m Mutex
	var all sync.WaitGroup
	count := 0
	for range goroutines {
		all.Go(func() {
			for i := range rounds {
				m.Lock()
				seen := count
				if i%16 == 0 {
					runtime.Gosched()
				}
				count = seen + 1
				m.Unlock()
			}
		})
	}
	if all.Wait(); count != goroutines*rounds {
		t.Errorf("counted %d of %d", count, goroutines*rounds)
	}
}
