package rangefilter

const (
	defaultBitsPerKey = 18
	maxBitsPerKey     = 64
)

// Options set a filter's memory. The zero value gives the defaults.
type Options struct {
	// BitsPerKey is the memory for each expected key, over all levels. Zero or less means 18; the most is 64.
	BitsPerKey float64
	// Split divides that memory among the levels.
	Split Split
	// Focus gives most of it to one more level, for the ranges that a [Survey] has seen.
	Focus Focus
}

// Split is a way to divide a filter's memory among its levels.
type Split int

const (
	// SplitBottomHeavy is the default. It gives most memory to the level of whole keys, which alone can reject
	// absent keys and short ranges right beside stored keys.
	SplitBottomHeavy Split = iota
	// SplitLinear is the split of the KVRangeDB paper: level i from the top gets a share in proportion to i+1.
	// It rejects more absent prefixes and wide ranges, and fewer short ranges.
	SplitLinear
)

func (o Options) bitsPerKey() float64 {
	if o.BitsPerKey > 0 {
		return min(o.BitsPerKey, maxBitsPerKey)
	}
	return defaultBitsPerKey
}
