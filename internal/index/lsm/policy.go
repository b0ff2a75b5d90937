package lsm

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

const (
	// Past this many layers, the top ones are merged.
	maxLayers = 12
	// How many of a new layer's keys are looked up to estimate its shadow.
	shadowSamples = 12
)

// addTo gives a partition new entries, in the cheapest way that keeps it in shape.
func (e *Edit) addTo(p *partition, entries []index.Entry) ([]*partition, error) {
	if p.lost != nil {
		return nil, p.lost
	}
	p.flagStrays(entries)
	changed := p.successor(p.layers, e.number)
	if len(p.layers) == 0 || len(p.layers) == 1 && p.bottom().kept() && e.spared == 0 {
		return e.consolidate(changed, entries, true)
	}
	// Folding at once saves writing the entries twice.
	waiting, _ := p.waiting()
	purge := deletesHalf(entries, p.keys)
	mayFold := e.spared == 0 && e.hasBudget() && p.compactable()
	if mayFold && (purge || waiting.keys+len(entries) >= p.bottom().keys) {
		return e.consolidate(changed, entries, purge)
	}
	top := layersToMerge(changed, len(entries), max(1, e.spared))
	stacked, err := e.stack(changed, entries, top, e.index.estimateShadow(entries, p.layers))
	return []*partition{stacked}, err
}

// deletesHalf reports whether entries have a tombstone for at least every other one of so many keys. A rewrite then
// leaves the partition no larger, where a fold could double it.
func deletesHalf(entries []index.Entry, keys int) bool {
	tombstones := 0
	for i := 0; i < len(entries) && 2*len(entries) >= keys; i++ {
		if entries[i].Flags&index.Deleted != 0 {
			tombstones++
		}
	}
	return 2*tombstones >= keys
}

// compactable reports whether p waits for neither expansion nor excision.
func (p *partition) compactable() bool { return len(p.tombstones) == 0 && !p.damaged.Load() }

func (e *Edit) hasBudget() bool { return e.rewritten < e.index.Sizes().Rewrite }

// layersToMerge returns how many top layers of p should go into one layer with n new entries. The spared layers at
// the bottom are not among them.
func layersToMerge(p *partition, n, spared int) int {
	top, most := 0, len(p.layers)-spared
	for ; top < most && p.layers[top].kept(); top++ {
		n += p.layers[top].keys
	}
	if len(p.layers)-top < maxLayers || p.damaged.Load() {
		return top
	}
	// Only layers of like size are merged, so that most entries are rewritten once at most before their fold.
	for first := true; top < most && (first || p.layers[top].keys <= n+n/2); top, first = top+1, false {
		n = max(n, p.layers[top].keys)
	}
	return top
}

// crowded reports whether p has more layers than adding to it leaves, a kept one included. Edits that had to spare
// its layers have piled them up.
func (p *partition) crowded() bool { return len(p.layers) > maxLayers+1 && p.compactable() }

// thin merges the top layers of a crowded partition.
func (e *Edit) thin(p *partition) ([]*partition, error) {
	top := max(len(p.layers)-maxLayers+1, layersToMerge(p, 0, 1))
	stacked, err := e.stack(p, nil, top, shadow{})
	return []*partition{stacked}, err
}

// estimateShadow looks a few of entries up in layers. A failed lookup only makes the estimate low.
func (x *Index) estimateShadow(entries []index.Entry, layers []*layer) shadow {
	var s shadow
	var old index.Entry
	samples := min(len(entries), shadowSamples)
	for i := range samples {
		key := entries[(2*i+1)*len(entries)/(2*samples)].Key
		if found, _ := x.lookup(layers, key, &old, nil); found {
			s.add(shadow{1, x.Weigh(&old) + int64(storedSize(&old))})
		}
	}
	return shadow{s.keys * len(entries) / samples, s.garbage * int64(len(entries)) / int64(samples)}
}

// estimateDropped returns about how many entries of p a rewrite would leave out, besides tombstones.
func (x *Index) estimateDropped(p *partition) int {
	_, superseded := p.waiting()
	if p.hasHomes() {
		return superseded.keys // hidden entries may stay, as Stale tombstones
	}
	return superseded.keys + x.estimateHidden(p)
}

// pieces returns into how many partitions entries should go, if about superseded of them will be dropped.
func (x *Index) pieces(total census, superseded int) int {
	keys := total.keys - min(superseded+total.deleted-min(total.deleted, total.stale), total.keys)
	if keys < 2 {
		return 1
	}
	// Each piece is a quarter full, so that it can double twice before it is rewritten.
	quarters := max(4*keys/x.Sizes().PartitionKeys, int(4*int64(total.bytes)*int64(keys)/int64(total.keys)/int64(x.Sizes().PartitionBytes)))
	if quarters < 4 {
		return 1
	}
	return min(quarters, keys)
}

// readsMostOf reports whether folding so many entries into base would read most of its blocks: to place the entries,
// to give its runs parity, or to build filters.
func readsMostOf(base *layer, incoming int, total census) bool {
	translates := total.direct > 0 && total.direct < total.keys
	return incoming >= base.blocks() || !base.protected() || translates || base.wantsFocus()
}

// runsToAbsorb picks the runs of base that a fold of about incoming entries should merge into its new run.
func runsToAbsorb(base *layer, incoming int) (absorb [maxRuns]bool) {
	live := base.live
	var rest []int
	for i, r := range base.runs {
		if absorb[i] = 2*live[i] < int(r.len); absorb[i] {
			incoming += live[i]
		} else {
			rest = append(rest, i)
		}
	}
	if len(rest) < maxRuns {
		return absorb
	}
	// The most runs for the least rewriting: the smallest, for as long as each is no larger than all before it.
	slices.SortFunc(rest, func(a, b int) int { return live[a] - live[b] })
	for n, i := range rest {
		if n >= 2 && live[i] > incoming {
			break
		}
		absorb[i] = true
		incoming += live[i]
	}
	return absorb
}

// NeedsCompaction reports whether Compact would do anything.
func (v *Version) NeedsCompaction(urge index.Urge) bool {
	for i, p := range v.partitions {
		if compact, _ := v.index.wants(p, urge); compact || p.crowded() || i > 0 && v.index.shouldJoin(v.partitions[i-1], p) {
			return true
		}
	}
	return false
}

// Compact compacts the partitions that need it, up to the edit's share of rewriting. One that turns out to be
// damaged fails this edit, and is passed over by later ones.
func (e *Edit) Compact(urge index.Urge) error {
	old := e.partitions
	e.partitions = make([]*partition, 0, len(old))
	for i := 0; i < len(old); i++ {
		p, result := old[i], old[i:i+1]
		var err error
		switch compact, whole := e.index.wants(p, urge); {
		case !e.hasBudget():
		case compact:
			result, err = e.consolidate(p, nil, whole)
		case p.crowded():
			result, err = e.thin(p)
		case i+1 < len(old) && e.index.shouldJoin(p, old[i+1]):
			i++
			result, err = e.join(p, old[i])
			err = old[i].noteDamage(err)
		}
		if err != nil {
			return p.noteDamage(err)
		}
		e.partitions = append(e.partitions, result...)
	}
	return nil
}

// ForgetDamage lets compaction try again the partitions in which it met damage.
func (v *Version) ForgetDamage() {
	for _, p := range v.partitions {
		p.damaged.Store(false)
		p.incurable.Store(false)
	}
}
