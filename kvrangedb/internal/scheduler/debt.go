package scheduler

import (
	"sync"

	"github.com/kvrangedb/kvr/internal/base/garbage"
)

// debt keeps the committer told how far the freeing of garbage is behind.
type debt struct {
	mu sync.Mutex
	// stuck is set if the last round failed, or freed nothing of what was overdue. Slowing writers would not help then.
	stuck bool
}

const (
	// This many steps' worth of overdue garbage are tolerated whatever the live bytes, and besides them what the last
	// table logged, since a flush shows all that its commits have overwritten at once.
	slackSteps = 2
	// Below this debt writers are hardly slowed.
	pressingDebt = 0.25
)

// overdue returns the garbage that jobs should be freeing, and the bytes that are really live.
func (s *Scheduler) overdue() (overdue, live int64) {
	c := &s.config
	hidden, overdue := c.Catalog.Index().Hidden()
	return overdue + c.Collector.Overdue(Busy.Collect), c.Catalog.Figures().LiveBytes - hidden
}

// updateDebt does nothing in a store with no worker, where writers that pause would only pause.
func (s *Scheduler) updateDebt() {
	if s.attempts.next() == nil {
		return
	}
	c := &s.config
	s.debt.mu.Lock()
	defer s.debt.mu.Unlock()
	overdue, live := s.overdue()
	if s.debt.stuck {
		overdue = 0
	}
	slack := slackSteps*c.Sizes.Load().Step + c.Flusher.LastLogged()
	c.Commits.SetDebt(garbage.Debt(overdue+c.Gauge.OverdueGarbage(), live, slack))
}

func (s *Scheduler) setStuck(stuck bool) {
	s.debt.mu.Lock()
	s.debt.stuck = stuck
	s.debt.mu.Unlock()
	s.updateDebt()
}

// Pressed reports whether writers are being slowed for the sake of garbage.
func (s *Scheduler) Pressed() bool { return s.config.Commits.Debt() >= pressingDebt }
