package lsm

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// Stats describes the version.
func (v *Version) Stats() index.Stats {
	s := index.Stats{Partitions: len(v.partitions), CacheBytes: v.index.cache.blocks.share.Used(), Compactions: v.compactions}
	for _, p := range v.partitions {
		s.Layers += len(p.layers)
		s.RangeTombstones += len(p.tombstones)
		s.LostRanges += len(p.gaps)
		s.Entries += int64(p.keys)
		s.Tombstones += int64(p.deleted)
		s.DirectEntries += int64(p.direct)
		s.StaleEntries += int64(p.stale)
		for _, l := range p.layers {
			s.Runs += len(l.runs)
			s.StoredBytes += l.storedBytes()
			l.countResident(&s)
		}
	}
	s.ViewBytes += runListsMemory(v.partitions)
	return s
}

// countResident adds to s the views and filters that l has in memory.
func (l *layer) countResident(s *index.Stats) {
	var previous *filters
	for n := range l.sections {
		section := &l.sections[n]
		s.ViewBytes += int64(len(section.view.bytes()))
		if f := section.filters.content.Load(); f != nil && f != previous { // in format 1 all have the same
			ranges, translation := f.memory()
			s.RangeFilterBytes += ranges
			s.TranslationFilterBytes += translation
			previous = f
		}
	}
}

// runListsMemory returns what the run lists of partitions take in memory.
func runListsMemory(partitions []*partition) int64 {
	size, stems := 0, map[stem]bool{}
	for _, p := range partitions {
		for _, l := range p.layers {
			size += layerSize + sectionSize*len(l.sections) + l.lowers.memory()
			for _, r := range l.runs {
				size += slotSize * len(r.slots)
			}
			if l.stem.text != "" && !stems[l.stem] {
				stems[l.stem] = true
				size += len(l.stem.text)
			}
		}
	}
	return int64(size)
}

// chargeFor charges the budget for what the newest version, which has partitions, cannot give back: its run lists, its
// kept layers, and the views and filters of format 1.
func (x *Index) chargeFor(partitions []*partition) {
	var s index.Stats
	size := runListsMemory(partitions)
	for _, p := range partitions {
		size += int64(len(p.lower))
		for _, l := range p.layers {
			if l.kept() {
				size += int64(l.runs[0].size)
			}
			if l.ref.Class != record.Mirrored {
				l.countResident(&s)
			}
		}
	}
	x.cache.pin(size + s.ViewBytes + s.RangeFilterBytes + s.TranslationFilterBytes)
}
