package scheduler

import (
	"math"

	"github.com/kvrangedb/kvr/internal/base/garbage"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/gc"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
)

// Goal is how far maintenance goes. Of two goals, the one with the higher urge asks for more.
type Goal struct {
	Urge index.Urge
	// A partition is written back if one in StaleShare of its keys is Stale.
	StaleShare int
	Collect    gc.Goal
}

// The goals.
var (
	// Busy is for while commits arrive, and Tidy for now and then in a store where they never stop.
	Busy = Goal{Urge: index.Routine, StaleShare: 4, Collect: gc.Goal{GarbageShare: garbage.Busy.Packs(), Paced: true}}
	Tidy = Goal{Urge: index.Reclaim, StaleShare: homes.AnyStale, Collect: unhurried}
	// Idle is for a short pause in the commits, and Rest for a long one.
	Idle = Goal{Urge: index.Idle, StaleShare: homes.AnyStale, Collect: unhurried}
	Rest = Goal{Urge: index.FoldAll, StaleShare: homes.AnyStale, Collect: unhurried}
	// Full is for a device that has no room for a commit.
	Full = Goal{Urge: index.FoldAll, StaleShare: homes.AnyStale, Collect: gc.Goal{GarbageShare: 0.03}}
	// Compacted is where Compact ends.
	Compacted = Goal{Urge: index.Rewrite, StaleShare: homes.AnyStale, Collect: gc.Goal{GarbageShare: 0.02}}

	// Before Compact repacks, it moves no value that would then move again.
	beforeRepacking = Goal{Urge: index.FoldAll, StaleShare: homes.AnyStale, Collect: gc.Goal{GarbageShare: math.MaxInt16}}

	unhurried = gc.Goal{GarbageShare: garbage.Idle.Packs(), Paced: true}
)
