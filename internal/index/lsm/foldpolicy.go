package lsm

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/garbage"
	"github.com/kvrangedb/kvr/internal/index"
)

// When a partition is worth compacting. A fold writes a few bytes of view and filter for each key of the bottom
// layer, so each rule weighs a gain against the number of those keys.

const (
	// A fold is due if the waiting layers supersede more keys than package garbage allows, or hide this many bytes of
	// garbage for each key. The second figure is for when space is to be reclaimed.
	routineGarbage, reclaimGarbage = 400, 4
	// Reclaiming also folds if one in this many keys is stale, since write-back needs a single layer,
	staleShare = 256
	// or has a tombstone waiting above it.
	tombstoneShare = 32
	// An idle store folds waiting layers that have one key for this many.
	idleShare = 32
	// Neighbours are joined if together they have at most this part of a partition's size.
	joinShare = 8
)

// wants reports whether p should be compacted, and whether into a single run.
func (x *Index) wants(p *partition, urge index.Urge) (compact, whole bool) {
	switch {
	case len(p.layers) == 0 || !p.compactable():
		return false, false
	case x.wantsRewrite(p, urge):
		return true, true
	}
	return len(p.layers) > 1 && wantsFold(p, urge) || p.bottom().wantsFocus(), false
}

func (x *Index) wantsRewrite(p *partition, urge index.Urge) bool {
	base := p.bottom()
	mostlyDead := base.dead() > base.keys
	slowsSeeks := p.extraReads.Load() >= x.rewriteReads(p)
	perfect := len(p.layers) == 1 && len(base.runs) <= 1 && base.dead() == 0 && base.protected()
	blemished := slices.ContainsFunc(p.layers, func(l *layer) bool { return l.blemished.Load() })
	return mostlyDead || slowsSeeks || blemished || urge == index.Rewrite && !perfect
}

func wantsFold(p *partition, urge index.Urge) bool {
	keys := p.bottom().keys
	waiting, hidden := p.waiting()

	doubled := waiting.keys >= keys
	slowsReads := p.heat.Load() >= p.foldHeat()
	if doubled || hidden.overdue(keys) || slowsReads {
		return true
	}

	hidesGarbage := hidden.garbage >= reclaimGarbage*int64(keys)
	holdsUpWriteBack := staleShare*p.stale >= keys
	hasTombstones := tombstoneShare*waiting.deleted >= keys
	if urge >= index.Reclaim && (hidesGarbage || holdsUpWriteBack || hasTombstones) {
		return true
	}

	noticeable := idleShare*waiting.keys >= keys
	return urge >= index.FoldAll || urge >= index.Idle && noticeable
}

// overdue reports whether s hides too much of a bottom layer that has so many keys.
func (s shadow) overdue(keys int) bool {
	supersedesMuch := s.keys > 0 && s.keys >= int(garbage.Busy.Index()*float64(keys))
	return supersedesMuch || s.garbage >= routineGarbage*int64(keys)
}

// Hidden estimates the garbage that waiting layers hide.
func (v *Version) Hidden() (all, overdue int64) {
	for _, p := range v.partitions {
		if len(p.layers) < 2 {
			continue
		}
		waiting, hidden := p.waiting()
		all += hidden.garbage
		if p.compactable() && hidden.overdue(p.bottom().keys) {
			overdue += hidden.garbage
		} else if p.crowded() {
			overdue += int64(waiting.bytes)
		}
	}
	return all, overdue
}

func (x *Index) shouldJoin(left, right *partition) bool {
	switch {
	case left.lost != nil || right.lost != nil || !left.compactable() || !right.compactable():
		return false
	case len(left.layers) == 0 || len(right.layers) == 0:
		return true
	}
	sizes := x.Sizes()
	return left.keys+right.keys <= sizes.PartitionKeys/joinShare && left.bytes+right.bytes <= sizes.PartitionBytes/joinShare
}
