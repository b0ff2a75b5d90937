package study

import (
	"time"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// rounds is how often a study that takes turns measures each kind of work. The report gives the median.
const rounds = 5

// round is the length of one.
func (r *run) round() time.Duration { return r.Phase / 5 }

// inTurn measures each phase once, after the other systems have had their turn.
func (r *run) inTurn(phases ...phase) error {
	for _, p := range phases {
		if err := r.pass(); err != nil {
			return err
		}
		if r.staysCached && p.round <= 1 {
			if err := measure.Recache(r.Dir); err != nil {
				return err
			}
		}
		if err := r.measure(p); err != nil {
			return err
		}
	}
	return nil
}

// inRounds measures each phase in short rounds, between those of the other systems. So whatever else the machine
// does slows them all alike.
func (r *run) inRounds(phases ...phase) error {
	for _, p := range phases {
		for p.round = 1; p.round <= rounds; p.round++ {
			if err := r.inTurn(p); err != nil {
				return err
			}
			p.warm = false
		}
	}
	return nil
}

// defaults is config with KVRangeDB as a user gets it.
func (r *run) defaults() systems.Config {
	cfg := r.config()
	cfg.Defaults = true
	return cfg
}

// brief returns r with phases of one round's length.
func (r records) brief() records {
	r.limit = r.round()
	return r
}

// withClients runs p with n clients in place of the medium's.
func withClients(n int, p phase) phase {
	p.clients = n
	return p
}
