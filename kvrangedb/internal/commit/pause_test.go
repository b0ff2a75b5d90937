package commit_test

import (
	"testing"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb/internal/parttest"
)

// pausesAt fills most of a table at a debt, and returns the sum of the pauses and the longest. Time is the test's own.
func pausesAt(t *testing.T, debt float64) (sum, longest time.Duration) {
	r := parttest.Start(t, parttest.Options{})
	r.Commits.SetDebt(debt)
	for i := range 200 {
		before := r.Clock.Now()
		r.Put(parttest.Key(i), "")
		pause := r.Clock.Now().Sub(before)
		sum, longest = sum+pause, max(longest, pause)
	}
	return sum, longest
}

func TestPausesGrowWithTheDebtAndComeInSmallPieces(t *testing.T) {
	last, _ := pausesAt(t, 0)
	parttest.Equal(t, "pauses with no debt", last, 0)
	for _, debt := range []float64{0.2, 0.5, 1} {
		sum, longest := pausesAt(t, debt)
		if sum <= 2*last || longest > sum/4 {
			t.Errorf("at a debt of %v it paused for %v, up to %v at once; at a lower one for %v", debt, sum, longest, last)
		}
		last = sum
	}
}

// stoppedClock stands still while its callers sleep, as a clock seems to for a writer that comes during a pause.
type stoppedClock struct {
	now    time.Time
	sleeps int
}

func (c *stoppedClock) Now() time.Time      { return c.now }
func (c *stoppedClock) Sleep(time.Duration) { c.sleeps++ }

func TestEveryWriterThatComesDuringAPauseWaits(t *testing.T) {
	r := parttest.Start(t, parttest.Options{})
	clock := &stoppedClock{now: r.Clock.Now()}
	r.Commits.SetClock(clock)
	r.Commits.SetDebt(1)
	for clock.sleeps == 0 {
		r.Put("key", "")
	}
	r.Commits.SetDebt(0)
	r.PutAll(5, 0)
	parttest.Equal(t, "sleeps", clock.sleeps, 6)
	clock.now = clock.now.Add(time.Second)
	r.PutAll(5, 0)
	parttest.Equal(t, "sleeps once the pause is over", clock.sleeps, 6)
}
