package segstore

import (
	"sync"
	"testing"
)

func ringSize(s *Store) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.ring)
}

func TestRingFollowsTheWrites(t *testing.T) {
	tune := small()
	tune.manual = true
	s := openWith(t, t.TempDir(), Options{}, tune)
	want := contents{}.fill(t, s, 0, 1, 10)
	if got := ringSize(s); got != tune.firstRing() {
		t.Errorf("one record took a ring of %d bytes", got)
	}
	want.fill(t, s, 0, 1000, 300)
	if got := ringSize(s); got != tune.ring {
		t.Errorf("a backlog grew the ring to %d bytes, and not %d", got, tune.ring)
	}
	must(t, s.Tidy(true))
	if got := ringSize(s); got != tune.firstRing() {
		t.Errorf("an idle store keeps a ring of %d bytes", got)
	}
	want.fill(t, s, 1000, 1100, 300).check(t, s)
}

func TestRingKeepsToItsLimitButForOneRecord(t *testing.T) {
	const limit, writers, each = 2 << 10, 4, 500
	s := openWith(t, t.TempDir(), Options{}, small())
	s.LimitBuffers(limit)
	want := contents{}
	var group sync.WaitGroup
	for w := range writers {
		group.Go(func() {
			for i := w * each; i < (w+1)*each; i++ {
				if err := s.Store(keyOf(i), valueOf(i, i%200), false); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	for i := range writers * each {
		want[string(keyOf(i))] = string(valueOf(i, i%200))
	}
	if got := ringSize(s); got > limit {
		t.Errorf("the ring has %d bytes", got)
	}
	want.fill(t, s, 0, 3, 10*limit).check(t, s)
	want.check(t, openWith(t, killed(t, s).restore(t), Options{}, small()))
}
