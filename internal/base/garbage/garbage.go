// Package garbage is the one policy for how much dead data a store keeps.
//
// A value that is overwritten is garbage to three layers in turn. First the index hides it under a newer entry, until a
// fold. Then it lies in its pack, until collection. Last, on a directory, the deleted pack lies in its segment, until
// reclaiming. Each layer takes the garbage of those above it for live data. So that their allowances add up and do not
// multiply, they are stated here as shares of what is really live, and each layer's own threshold is derived.
//
// Garbage past its allowance is overdue. Writers are slowed in proportion to the sum of that, whichever layer has it.
package garbage

// Allowance is the garbage that each layer may keep, for each live byte.
type Allowance struct{ index, packs, directory float64 }

var (
	// Busy is for while commits arrive. Garbage that waits a little is cheaper to free, since more has died around it.
	Busy = Allowance{index: 1.0 / 3, packs: 1.0 / 2, directory: 1.0 / 2}
	// Idle is for when they pause.
	Idle = Allowance{packs: 1.0 / 4, directory: 1.0 / 4}
)

// Index returns the share of a partition's keys that waiting layers may supersede.
func (a Allowance) Index() float64 { return a.index }

// Packs returns the garbage that packs may have for each byte that the index points at.
func (a Allowance) Packs() float64 { return a.packs / (1 + a.index) }

// Directory returns the garbage that a directory may have for each byte of its records.
func (a Allowance) Directory() float64 { return a.directory / (1 + a.index + a.packs) }

// toleratedShare is the overdue garbage, for each live byte, at which writers are all but stopped.
const toleratedShare = 1.0 / 2

// Debt returns how far the freeing of garbage is behind: 0 if none is overdue, and 1 if all that is tolerated is. Slack
// is tolerated whatever the live bytes, since garbage comes and goes in lumps.
func Debt(overdue, live, slack int64) float64 {
	return float64(max(0, overdue)) / (toleratedShare*float64(max(0, live)) + float64(slack))
}
