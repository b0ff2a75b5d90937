package kvrangedb

import (
	"math/rand/v2"

	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// environment is what a store takes from the world besides its device and its options. Tests supply their own.
type environment struct {
	clock clock.Clock
	// seed returns the key of the hash that gives a new store's keys their homes.
	seed func() uint64
	// pinOwner returns the number by which a replica knows its own pin.
	pinOwner func() uint64
	// background is set if the store may start goroutines. If not, maintenance runs only when a call needs it, in an
	// order that repeats from run to run.
	background bool
	// inlineBelow is the length from which Auto keeps a value out of the index.
	inlineBelow int
	// committed, if set, hears of each batch in the order of the commits, which their callers cannot tell.
	committed func(*commit.Batch)
	// interlude, if set, is called in the middle of each job, where a flush could come.
	interlude func(*DB)
}

var realWorld = environment{
	clock: clock.System{}, seed: rand.Uint64, pinOwner: rand.Uint64, background: true, inlineBelow: pack.InlineBelow,
}
