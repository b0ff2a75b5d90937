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
	data, largestAuto := s.shrunk.data[:0], 0
	// The entries before kept are in data, and those from there to end are to stay as they are.
	kept, end := 0, 0
	for e := pack.Walk(b.data); e.Next(); end += len(e.Raw) {
		placement, size := homes.Placement(e.Hint()), len(e.Value)
		if e.Op() != pack.Put || c.goesInline(&e.Entry) {
			continue
		}
		if compressed := s.shrinker.Shrink(c.config.Compressor, &e.Entry, placement == homes.Cold); compressed != nil {
			data = e.AppendCompressed(append(data, b.data[kept:end]...), compressed)
			kept, size = end+len(e.Raw), len(compressed)
		}
		if placement == homes.Auto {
			largestAuto = max(largestAuto, size)
		}
	}
	if kept == 0 {
		return b
	}
	s.shrunk = *b
	s.shrunk.data, s.shrunk.largestAuto, s.shrunk.original = append(data, b.data[kept:]...), largestAuto, b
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
