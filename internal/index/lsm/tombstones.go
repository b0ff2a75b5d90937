package lsm

import (
	"bytes"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// A range delete is stored as a range tombstone in each partition that it touches, which reads nothing. Expansion
// later replaces the tombstone by what it means. Until then the hidden entries stay in their layers and are counted,
// and the partition is neither compacted nor written back.

// depth is how many layers a range tombstone hides, counted from the bottom: those that were there before it.
// A layer's level is the least depth that hides it.
type depth int

func (p *partition) level(layer int) depth { return depth(len(p.layers) - layer) }

// split returns the layers that are above a tombstone of depth d, and those that it hides.
func (p *partition) split(d depth) (above, hidden []*layer) {
	at := len(p.layers) - int(d)
	return p.layers[:at:at], p.layers[at:]
}

// deleteRanges returns p without the keys of ranges, which lie within it.
func (e *Edit) deleteRanges(p *partition, ranges []index.Range) *partition {
	var all, needed spans[depth]
	for _, r := range ranges {
		t := span[depth]{cloneRange(r), p.level(0)}
		all = append(all, t)
		mayHaveKeys := func(l *layer) bool { return r.End == nil || l.mayContainRange(r, nil) }
		// Expansion also tidies what is left of a gap.
		if slices.ContainsFunc(p.layers, mayHaveKeys) || len(p.layers) > 0 && p.gaps.firstIn(r) != nil {
			needed = append(needed, t)
		}
	}
	if len(needed) == 0 && len(p.gaps) == 0 {
		return p
	}
	next := p.successor(p.layers, e.number)
	next.tombstones, next.gaps = inKeyOrder(without(p.tombstones, needed), needed), without(p.gaps, all)
	return next
}

// lowered returns tombstones once the layers up to depth gone have been removed, and those above top merged.
func lowered(tombstones spans[depth], gone, top depth) (rest spans[depth]) {
	for _, t := range tombstones {
		if t.note > gone {
			rest = append(rest, span[depth]{t.Range, min(t.note, top) - gone})
		}
	}
	return rest
}

// hiding returns the tombstone that hides key in the layer of a level, or nil.
func hiding(tombstones spans[depth], level depth, key []byte) *span[depth] {
	if t := tombstones.at(key); t != nil && t.note >= level {
		return t
	}
	return nil
}

// hidesAll reports whether one tombstone hides all of r in the layer of a level.
func hidesAll(tombstones spans[depth], level depth, r index.Range) bool {
	t := hiding(tombstones, level, r.Start)
	return t != nil && (t.End == nil || endsBy(r, t.End))
}

// jumper is a reader's cursor over one layer. It jumps over what tombstones hide.
type jumper struct {
	*layerCursor
	tombstones spans[depth]
	level      depth
	// The key that it last jumped to, since Seek.
	jumpedTo []byte
}

func (j *jumper) Seek(key []byte, dir index.Direction) *index.Entry {
	j.dir, j.err, j.jumpedTo = dir, nil, nil
	return j.onward(j.seekPast(key))
}

func (j *jumper) Step() *index.Entry { return j.onward(j.layerCursor.Step()) }

// onward goes on from e to an entry that is not hidden.
func (j *jumper) onward(e *index.Entry) *index.Entry {
	for e != nil && hiding(j.tombstones, j.level, e.Key) != nil {
		e = j.seekPast(e.Key)
	}
	return e
}

// seekPast seeks key, or the far side of the tombstone that hides it.
func (j *jumper) seekPast(key []byte) *index.Entry {
	if key == nil && j.dir == index.Backward {
		return j.layerCursor.Seek(nil, j.dir)
	}
	if t := hiding(j.tombstones, j.level, key); t != nil {
		key = t.End
		if j.dir == index.Backward {
			key = t.Start
		}
		if len(key) == 0 {
			return nil
		}
		if j.jumpedTo != nil && bytes.Compare(key, j.jumpedTo)*int(j.dir) <= 0 {
			j.err = j.layer.ref.ID().Damaged("has keys out of order") // it would go round for ever
			return nil
		}
		j.jumpedTo = key
	}
	return j.layerCursor.Seek(key, j.dir)
}

// burier is a compaction's cursor over one layer. It drops what tombstones hide, and puts a Stale tombstone in the
// place of each entry that may have a home.
type burier struct {
	index.Cursor
	tombstones spans[depth]
	level      depth
	drop       func(*index.Entry)
	entry      index.Entry
}

// burying wraps c, the cursor over the layer of p at a level.
func (e *Edit) burying(c index.Cursor, p *partition, level depth) index.Cursor {
	if len(p.tombstones) == 0 {
		return c
	}
	return &burier{Cursor: c, tombstones: p.tombstones, level: level, drop: e.drop}
}

func (b *burier) Seek(key []byte, dir index.Direction) *index.Entry {
	return b.onward(b.Cursor.Seek(key, dir))
}

func (b *burier) Step() *index.Entry { return b.onward(b.Cursor.Step()) }

func (b *burier) onward(e *index.Entry) *index.Entry {
	for ; e != nil && hiding(b.tombstones, b.level, e.Key) != nil; e = b.Cursor.Step() {
		b.drop(e)
		b.entry = index.Entry{Key: e.Key, Flags: index.Deleted}
		b.entry.Supersede(e)
		if !spent(&b.entry) {
			return &b.entry
		}
	}
	return e
}
