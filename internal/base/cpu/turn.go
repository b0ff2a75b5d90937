package cpu

import (
	"time"

	"github.com/kvrangedb/kvr/internal/base/invariants"
)

// turnLength leaves room between two turns for hand-overs of a LongMutex, which take a nanosecond each.
const turnLength = 64 * time.Nanosecond

// AwaitTurn is for goroutines that were woken together, each with a place of its own from 0 on. In a bubble of
// testing/synctest they go on one at a time, after their waker has blocked, so that a seed of the crash simulator
// repeats. It does nothing in a user's build.
func AwaitTurn(place int) {
	if invariants.Enabled {
		time.Sleep(time.Duration(place+1) * turnLength)
	}
}
