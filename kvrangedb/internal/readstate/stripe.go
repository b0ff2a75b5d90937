package readstate

import "sync/atomic"

// Stripes is how many ways the counters that every read touches are split, so that readers share no cache line.
const Stripes = 8

// Stripe picks one of them.
type Stripe uint8

var lastStripe atomic.Uint32

// NextStripe hands out the stripes in turn.
func NextStripe() Stripe { return Stripe(lastStripe.Add(1) % Stripes) }

type pins [Stripes]struct {
	atomic.Int64
	_ [56]byte
}

func (p *pins) any() bool {
	for i := range p {
		if p[i].Load() > 0 {
			return true
		}
	}
	return false
}

func (p *pins) count() (n int) {
	for i := range p {
		n += int(p[i].Load())
	}
	return n
}
