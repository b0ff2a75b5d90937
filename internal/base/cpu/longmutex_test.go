package cpu

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
)

func TestLongMutexServesItsWaitersInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m LongMutex
		var waiters sync.WaitGroup
		var served []int
		m.Lock()
		for i := range 5 {
			waiters.Go(func() {
				m.Lock()
				defer m.Unlock()
				served = append(served, i)
			})
			synctest.Wait()
		}
		if m.TryLock() || len(served) > 0 {
			t.Fatalf("a held lock was taken again; %v were served", served)
		}
		m.Unlock()
		waiters.Wait()
		if !slices.Equal(served, []int{0, 1, 2, 3, 4}) || !m.TryLock() {
			t.Errorf("%v were served, or the lock is not free afterwards", served)
		}
	})
}
