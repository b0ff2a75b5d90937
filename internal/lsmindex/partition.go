package lsmindex

import "sync/atomic"

// partition is the entries of one range of keys. Only its heat and its damage ever change.
type partition struct {
	// The range starts here, and ends where the next partition starts.
	lower  []byte
	layers []*layer // newest first; only the first may be kept
	// The sum over the layers.
	census
	// The number of the version that last added entries.
	changed uint64
	// Why the partition could not be loaded. It then has no layers, and every read of it fails.
	lost error

	// What the layers above the bottom one have cost readers, in filter probes.
	heat atomic.Int64
	// Set when a compaction met damage, so that it is not tried again and again.
	damaged atomic.Bool
}

func newPartition(lower []byte, layers []*layer, changed uint64) *partition {
	p := &partition{lower: lower, layers: layers, changed: changed}
	for _, l := range layers {
		p.add(l.census)
	}
	return p
}

func (p *partition) bottom() *layer { return p.layers[len(p.layers)-1] }

// waiting sums the layers above the bottom one.
func (p *partition) waiting() (c census, s shadow) {
	for _, l := range p.layers[:max(0, len(p.layers)-1)] {
		c.add(l.census)
		s.add(l.shadow)
	}
	return c, s
}

// A seek in one more layer costs about as much as this many filter probes.
const seekHeat = 8

// foldHeat is the heat at which reads have lost a good part of what a fold costs.
func (p *partition) foldHeat() int64 { return int64(p.keys/4 + 64) }

func (x *Index) warm(p *partition, heat int) {
	if limit := p.foldHeat(); p.heat.Load() < limit && p.heat.Add(int64(heat)) >= limit {
		x.Wake()
	}
}

// lookup finds the newest entry for key in layers.
func (x *Index) lookup(layers []*layer, key []byte, e *Entry, tally *Tally) (bool, error) {
	mark := fingerprint(key)
	for i, l := range layers {
		// Most keys are in the bottom layer, where the filter would only add a cache miss.
		filtered := i < len(layers)-1
		if filtered && !l.mayContain(key, tally) {
			continue
		}
		if found, err := x.get(l, key, mark, filtered, e, tally); found || err != nil {
			return found, err
		}
	}
	return false, nil
}
