package lsm

import (
	"iter"
	"math"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/rangefilter"
)

// layer is sorted runs under one view, with their filters. It has at most one entry for a key. Only what readers note
// of it, and which of its parts are in memory, ever change.
type layer struct {
	// The layer's run list. It is zero for a kept layer, which the directory holds.
	ref  record.Ref
	runs []*run // oldest first
	// How many entries of each run the view selects.
	live [maxRuns]int
	// It is zero if the view selects every entry of the runs, in a kept layer and in format 1.
	selection record.Ref

	stem stem
	// Where each section starts, without the stem.
	lowers   keyList
	sections []section

	census
	shadow shadow
	// Whether the range filters are made with room for more keys, and for which ranges.
	mayGrow bool
	focus   rangefilter.Focus
	empty   emptyRanges
	// How often filters had to be read.
	filterMisses atomic.Int64
	// Set when one of the layer's objects is damaged, no entry is lost, and only a new layer can put it right.
	blemished atomic.Bool
}

// shadow estimates what a layer supersedes in the layers under it.
type shadow struct {
	keys int
	// The sum of their weights.
	garbage int64
}

func (s *shadow) add(other shadow) {
	s.keys += other.keys
	s.garbage += other.garbage
}

func (l *layer) kept() bool { return l.ref.IsZero() }

// dead counts the entries of the runs that the view no longer selects.
func (l *layer) dead() int {
	n := -l.keys
	for _, r := range l.runs {
		n += int(r.len)
	}
	return n
}

func (l *layer) blocks() (n int) {
	for _, r := range l.runs {
		n += len(r.slots)
	}
	return n
}

// protected reports whether the layer can lose any one of its objects. A layer of format 1 cannot.
func (l *layer) protected() bool { return l.kept() || l.ref.Class == record.Mirrored }

// ownObjects returns what the layer has on the device besides its runs, which a later layer may take over.
func (l *layer) ownObjects() []record.Ref {
	refs := []record.Ref{l.ref, l.selection}
	for i := range l.sections {
		refs = append(refs, l.sections[i].viewPart.ref, l.sections[i].filtersPart.ref)
	}
	return slices.DeleteFunc(refs, record.Ref.IsZero)
}

// storedBytes is the size of all that the layer has on the device.
func (l *layer) storedBytes() int64 {
	n := int64(l.ref.Size) + int64(l.selection.Size)
	for i := range l.sections {
		n += int64(l.sections[i].viewPart.ref.Size) + int64(l.sections[i].filtersPart.ref.Size)
	}
	if l.ref.Class == record.Mirrored {
		n += int64(l.ref.Size)
	}
	for _, r := range l.runs {
		n += int64(r.ref.Size) + int64(r.size)
	}
	return n
}

// objects yields all that the layer has on the device.
func (l *layer) objects() iter.Seq[record.Ref] {
	return func(yield func(record.Ref) bool) {
		for _, ref := range l.ownObjects() {
			if !yield(ref) {
				return
			}
		}
		for _, r := range l.runs {
			for ref := range r.objects() {
				if !yield(ref) {
					return
				}
			}
		}
	}
}

func (s shadow) append(b []byte) []byte { return wire.Append(b, int64(s.keys), s.garbage) }

func readShadow(in *wire.Reader) shadow { return shadow{in.Int(math.MaxInt32), in.Int64()} }
