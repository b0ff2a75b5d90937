package lsm

import (
	"fmt"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

// partition is the entries of one range of keys. Only what readers note of it, and its damage, ever change.
type partition struct {
	// The range starts here, and ends where the next partition starts.
	lower  []byte
	layers []*layer // newest first
	// The sum over the layers.
	census
	notes
	// The number of the version that last added entries.
	changed uint64
	// Why the partition could not be loaded. It then has no layers, and every read of it fails.
	lost error
	*wear
}

// wear is what readers and maintenance have noted of a partition. It is shared by all that have the same bottom
// layer, so that what is noted of an older version also holds for the newest.
type wear struct {
	// What the layers above the bottom one have cost readers, in filter probes.
	heat atomic.Int64
	// The blocks that seeks have read and one run would have spared them.
	extraReads atomic.Int64
	// Set when a compaction met damage, and when excision did too, so that they are not tried again and again.
	damaged, incurable atomic.Bool
}

func newPartition(lower []byte, layers []*layer, changed uint64) *partition {
	p := &partition{lower: lower, layers: layers, changed: changed, wear: new(wear)}
	for _, l := range layers {
		p.add(l.census)
	}
	return p
}

// successor returns a partition that has p's bottom layer, and so keeps what was noted of p.
func (p *partition) successor(layers []*layer, changed uint64) *partition {
	next := newPartition(p.lower, layers, changed)
	next.wear, next.notes = p.wear, p.notes
	return next
}

// noteDamage returns err, which maintenance met in p. If that is damage, compaction passes over p from then on.
func (p *partition) noteDamage(err error) error {
	if !storeerr.IsDamage(err) || p.damaged.Swap(true) {
		return err
	}
	return fmt.Errorf("%w; %w", err, index.ErrNewDamage)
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

// rewriteReads is the extra reads that cost about as much as merging the partition into one run.
func (x *Index) rewriteReads(p *partition) int64 { return int64(4*p.bytes/x.Sizes().Block + 64) }

// noteSeek hears that a seek in p missed the cache so many times. A cache that holds the partition misses each
// block only once, which never adds up to a rewrite.
func (x *Index) noteSeek(p *partition, misses uint64) {
	if misses < 2 || len(p.layers) == 1 && len(p.bottom().runs) == 1 {
		return
	}
	if limit := x.rewriteReads(p); p.extraReads.Load() < limit && p.extraReads.Add(int64(misses-1)) >= limit {
		x.Wake()
	}
}
