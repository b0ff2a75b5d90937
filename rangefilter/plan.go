package rangefilter

import (
	"slices"
	"sort"
)

// A filter has up to three kinds of level. From the bottom:
//
//   - The bottom level is as deep as (nearly) the longest key. It answers points and short ranges.
//   - The branch level lies just below the depth where most keys part from their neighbours. It answers
//     prefixes and ranges that fall in the gaps between keys.
//   - Coarse levels lie at byte boundaries where many keys still share each prefix, such as a directory's
//     number. They have few cells, so they are accurate at little cost.
const (
	defaultDepth    = 64
	maxCoarseLevels = 4
	// branchMargin is how many bits the branch level lies below the median parting depth. Four leaves
	// about one cell in sixteen occupied.
	branchMargin = 4
	// A coarse level has at most one cell for this many keys, and this range of bits for each cell.
	keysPerCoarseCell            = 4
	minCoarseBits, maxCoarseBits = 5, 14
	// At most one key in this many is longer than the bottom level, as each such key costs two entries there.
	keysPerLongKey = 16
)

// levelPlan is a level yet to be made.
type levelPlan struct {
	depth       int
	cells, size float64 // with room for growth; size is in bits
}

// planLevels returns the empty levels for a filter of keys, with room for expected keys. They get the memory that
// the focused level, which may be nil, has left. That also does the work of a branch level.
func planLevels(opts Options, expected int, keys *keyList, focused *focusedLevel) []level {
	n := len(keys.entries)
	room := float64(max(expected, n, 1))
	budget := room * opts.bitsPerKey()
	if focused != nil {
		budget = max(lineBits, budget-float64(8*focused.set.size()))
	}
	if n == 0 {
		return []level{newLevel(defaultDepth, budget, room)}
	}
	width, uniform := bottomWidth(keys)
	// Keys of mixed lengths have no short ranges to reject, and points alone need fewer bits.
	upperBudget := budget / 3
	if uniform {
		upperBudget = budget / 9
	}
	var plans []levelPlan
	if upperBudget >= lineBits {
		plans = planUpper(countPrefixes(keys, 8*width), room/float64(n), upperBudget, focused == nil)
	}
	bottom := levelPlan{depth: 8 * width, cells: room, size: budget}
	for _, p := range plans {
		bottom.size -= p.size
	}
	plans = append(plans, bottom)

	levels := make([]level, len(plans))
	for i, p := range plans {
		if opts.Split == SplitLinear {
			p.size = budget * float64(i+1) / float64(len(plans)*(len(plans)+1)/2)
		}
		levels[i] = newLevel(p.depth, p.size, p.cells)
	}
	return levels
}

// bottomWidth returns the bottom level's depth in bytes, and whether at least half of the keys have that length.
func bottomWidth(keys *keyList) (width int, uniform bool) {
	width = min(max(keys.longest, 1), maxDepth/8)
	if keys.shortest == keys.longest {
		return width, true
	}
	counts := make([]int, width+1)
	for _, k := range keys.entries {
		counts[min(k.length, width)]++
	}
	for longer := 0; width > 1 && longer+counts[width] <= len(keys.entries)/keysPerLongKey; width-- {
		longer += counts[width]
	}
	return width, 2*counts[width] >= len(keys.entries)
}

// countPrefixes returns the number of distinct prefixes at each depth from 0 to depth.
func countPrefixes(keys *keyList, depth int) []int {
	distinct := make([]int, depth+1)
	distinct[0] = 1
	for _, k := range keys.entries[1:] {
		if k.shared < depth {
			distinct[k.shared+1]++
		}
	}
	for d := range depth {
		distinct[d+1] += distinct[d]
	}
	return distinct
}

// planUpper places the levels above the bottom, by ascending depth, within budget bits.
func planUpper(distinct []int, growth, budget float64, wantsBranch bool) []levelPlan {
	bottom := len(distinct) - 1
	branch := sort.SearchInts(distinct, (distinct[bottom]+1)/2) + branchMargin - 1
	// Within a group's distance of the bottom, one test of the bottom level does the branch level's work.
	hasBranch := wantsBranch && branch+groupBits < bottom
	coarseBudget := budget
	if hasBranch {
		coarseBudget /= 2
	}

	var plans []levelPlan
	var cells float64
	for depth := 8; depth < min(branch, bottom) && distinct[depth] <= distinct[bottom]/keysPerCoarseCell; depth += 8 {
		parts := distinct[depth-8] < distinct[depth] || distinct[depth] < distinct[depth+8]
		// If every prefix has both of its children, but for the two ends, a level here has no gaps to report.
		full := distinct[depth] >= 2*distinct[depth-1]-2
		if !parts || full {
			continue
		}
		p := levelPlan{depth: depth, cells: growth * float64(distinct[depth])}
		if (cells+p.cells)*minCoarseBits > coarseBudget {
			break
		}
		plans, cells = append(plans, p), cells+p.cells
		if len(plans) > min(maxCoarseLevels, int(coarseBudget/lineBits)) {
			cells -= plans[0].cells
			plans = slices.Delete(plans, 0, 1)
		}
	}
	for i := range plans {
		plans[i].size = max(lineBits, plans[i].cells*min(maxCoarseBits, coarseBudget/cells))
		budget -= plans[i].size
	}
	if hasBranch && budget >= lineBits {
		plans = append(plans, levelPlan{depth: branch, cells: growth * float64(distinct[branch]), size: budget})
	}
	return plans
}
