package lsm

import (
	"bytes"
	"cmp"
	"slices"
)

// NeighbourhoodEnd implements index.Inspector. A neighbourhood is a section of a partition's largest layer.
func (v *Version) NeighbourhoodEnd(key []byte) []byte {
	i := v.lowers.find(key)
	if layers := v.partitions[i].layers; len(layers) > 0 {
		l := slices.MaxFunc(layers, func(a, b *layer) int { return cmp.Compare(a.keys, b.keys) })
		if end := l.sectionRange(l.findSection(key)).End; bytes.Compare(end, key) > 0 {
			return end
		}
	}
	return v.upper(i)
}
