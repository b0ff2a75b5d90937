package lsm

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// A gap is a range in which entries were lost with their block. It lies under all layers of its partition: a key that
// has an entry, even a tombstone, is not concerned. The view knew the fingerprints of the lost keys, so a Get of most
// other keys in the gap still has an answer. A scan cannot cross it. A range delete takes it away.

// lostKeys is the fingerprints of the entries that a gap lacks.
type lostKeys []byte

// mayLack reports whether key may be one of those lost in gaps.
func mayLack(gaps spans[lostKeys], key []byte) bool {
	if len(gaps) == 0 {
		return false
	}
	gap := gaps.at(key)
	return gap != nil && bytes.IndexByte(gap.note, fingerprint(key)) >= 0
}

func gapError(gap *span[lostKeys]) error { return fmt.Errorf("%w: %v", index.ErrLost, gap.Range) }

// startsGap reports whether key is the first of a gap. An entry for it then leaves that much less in doubt.
func startsGap(gaps spans[lostKeys], key []byte) bool {
	gap := gaps.at(key)
	return gap != nil && bytes.Equal(gap.Start, key)
}

func onlyKey(key []byte) spans[struct{}] {
	return spans[struct{}]{{Range: index.Range{Start: key, End: justAfter(key)}}}
}

// unite returns the gaps of a and b, with those that overlap made one.
func unite(a, b spans[lostKeys]) (united spans[lostKeys]) {
	for _, gap := range inKeyOrder(a, b) {
		if len(united) == 0 || endsBy(united[len(united)-1].Range, gap.Start) {
			united = append(united, gap)
			continue
		}
		last := &united[len(united)-1]
		if gap.End == nil || endsBy(last.Range, gap.End) {
			last.End = gap.End
		}
		both := slices.Concat(last.note, gap.note)
		slices.Sort(both)
		last.note = slices.Compact(both)
	}
	return united
}

// flagStrays makes Stale the entries whose keys may have had a home that was lost track of, so that it goes.
func (n *notes) flagStrays(entries []index.Entry) {
	for i := 0; i < len(entries) && len(n.strays) > 0; i++ {
		if e := &entries[i]; e.Flags&index.Direct == 0 && mayLack(n.gaps, e.Key) && mayLack(n.strays, e.Key) {
			e.Flags |= index.Stale
		}
	}
}

// justAfter returns the least key above key.
func justAfter(key []byte) []byte { return append(slices.Clip(key), 0) }

// gapGuard is a cursor that fails rather than cross a gap.
type gapGuard struct {
	cursor index.Cursor
	gaps   spans[lostKeys]
	bounds index.Range
	dir    index.Direction
	// The key from which the next move starts, as Seek takes it.
	from []byte
	err  error
}

func (g *gapGuard) Seek(key []byte, dir index.Direction) *index.Entry {
	g.dir, g.from, g.err = dir, slices.Clone(key), nil
	return g.arrive(g.cursor.Seek(key, dir))
}

func (g *gapGuard) Step() *index.Entry { return g.arrive(g.cursor.Step()) }

// arrive returns e, where the cursor has moved, unless a gap lay on the way.
func (g *gapGuard) arrive(e *index.Entry) *index.Entry {
	if g.err = g.cursor.Err(); g.err != nil {
		return nil
	}
	var before, after []byte
	if e != nil {
		before, after = e.Key, justAfter(e.Key)
	}
	crossed, next := index.Range{Start: g.from, End: before}, after
	if g.dir == index.Backward {
		crossed, next = index.Range{Start: after, End: g.from}, before
	}
	if gap := g.gaps.firstIn(crossed.Intersect(g.bounds)); gap != nil {
		g.err = gapError(gap)
		return nil
	}
	g.from = next
	return e
}

func (g *gapGuard) Err() error { return g.err }

// nextBesideGaps returns the least key above key at which a gap ends or an entry lies, or nil if p has no gap ahead.
func (x *Index) nextBesideGaps(p *partition, key []byte) []byte {
	ahead := p.gaps.from(key)
	if len(ahead) == 0 {
		return nil
	}
	r := index.Range{End: ahead[0].End}
	for _, l := range p.layers {
		var c layerCursor
		c.open(x, l, nil)
		if e := c.Seek(justAfter(key), index.Forward); e != nil {
			r = r.Intersect(index.Range{End: e.Key})
		}
	}
	return r.End
}
