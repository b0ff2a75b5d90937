package commit

import (
	"github.com/kvrangedb/kvr/kvrangedb/internal/compress"
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// shrink returns b with its values compressed, in the scratch's memory; or b itself, if none was worth it.
func (c *Committer) shrink(s *Scratch, b *Batch) *Batch {
	if b.putBytes < compress.MinSize {
		return b
	}
	s.shrunk.Reset()
	entries, largestAuto := &s.shrunk.entries, 0
	// The entries up to this one's are in the scratch. It lags, so that nothing is copied unless a value is compressed.
	copied := b.entries.Walk()
	for e := b.entries.Walk(); e.Next(); {
		placement, size := homes.Placement(e.Hint()), len(e.Value)
		if e.Op() != pack.Put || c.goesInline(&e.Entry) {
			continue
		}
		if compressed := s.shrinker.Shrink(c.config.Compressor, &e.Entry, placement == homes.Cold); compressed != nil {
			for copied.Next() && copied.Number < e.Number {
				entries.AppendCopy(&copied.Entry)
			}
			entries.AppendCompressed(&e.Entry, compressed)
			size = len(compressed)
		}
		if placement == homes.Auto {
			largestAuto = max(largestAuto, size)
		}
	}
	if entries.Size() == 0 {
		return b
	}
	for copied.Next() {
		entries.AppendCopy(&copied.Entry)
	}
	shrunk := *b
	shrunk.entries, shrunk.largestAuto, shrunk.original = *entries, largestAuto, b
	s.shrunk = shrunk
	return &s.shrunk
}

// goesInline reports whether the value of a put belongs in the index, unless it has a place in the plan of homes.
func (c *Committer) goesInline(e *pack.Entry) bool {
	switch placement := homes.Placement(e.Hint()); {
	case e.Compressed:
		return false
	case placement == homes.Inline:
		return len(e.Value) <= pack.MaxInline
	default:
		return placement == homes.Auto && len(e.Value) < c.config.InlineBelow
	}
}

// forgetOriginal keeps an idle scratch from holding on to its last caller's batch.
func (s *Scratch) forgetOriginal() { s.shrunk.original = nil }
