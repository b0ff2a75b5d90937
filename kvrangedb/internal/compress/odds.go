package compress

import (
	"math/bits"
	"sync/atomic"

	"github.com/kvrangedb/kvr/kvrangedb/internal/codec"
)

// A class is values that look alike at a glance. A store that mixes text with photographs so learns of each apart.
type class uint8

const (
	// noisy is set if a few bytes of the value are nearly all different, as random ones are.
	noisy class = 1 << iota
	large
	classes = 1 << iota
)

// classify looks at a few short stretches of a value, which has at least MinSize bytes.
func classify(value []byte) (c class) {
	const stretches, stretchSize = 4, 6
	// So many random bytes have fewer distinct ones about once in fifty times.
	const distinctInNoise = stretches*stretchSize - 3
	var seen [4]uint64
	step := len(value) / stretches
	for end := step; end <= stretches*step; end += step {
		for _, b := range value[end-stretchSize : end] {
			seen[b>>6] |= 1 << (b & 63)
		}
	}
	distinct := bits.OnesCount64(seen[0]) + bits.OnesCount64(seen[1]) + bits.OnesCount64(seen[2]) + bits.OnesCount64(seen[3])
	if isASCII := seen[2]|seen[3] == 0; distinct >= distinctInNoise && !isASCII {
		c |= noisy
	}
	if len(value) > codec.MaxSmall {
		c |= large
	}
	return c
}

// odds counts, for each class, the attempts in a row that did not pay. It is seldom written, whatever the data.
type odds [classes]atomic.Uint32

const (
	// After this many failures in a row, only one value in probeEvery is tried, until one pays.
	patience   = 32
	probeEvery = 64
)

// favour reports whether to try a value. Luck is any well-spread number.
func (o *odds) favour(c class, luck uint32) bool {
	return o[c].Load() < patience || luck%probeEvery == 0
}

func (o *odds) note(c class, paid bool) {
	switch failures := o[c].Load(); {
	case paid && failures > 0:
		o[c].Store(0)
	case !paid && failures < patience:
		o[c].Add(1)
	}
}

func (o *odds) forget() {
	for c := range o {
		o[c].Store(0)
	}
}
