package lsm

import (
	"bytes"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
)

// Check reads the version back from the device, past the cache, and verifies that its views, filters and counts
// agree with its blocks. It calls visit with every entry, superseded ones too, and report with each fault that it
// cannot repair. An error from visit, or a failure of the device, ends it.
func (v *Version) Check(visit func(*index.Entry) error, report func(index.Damage)) error {
	for i, p := range v.partitions {
		within := index.Range{Start: p.lower, End: v.upper(i)}
		if p.lost != nil {
			report(index.Damage{Range: within, Err: p.lost})
		}
		for _, gap := range p.gaps {
			report(index.Damage{Range: gap.Range, Err: gapError(&gap)})
		}
		for _, l := range p.layers {
			if err := v.index.checkLayer(l, within, visit, report); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *Index) checkLayer(l *layer, within index.Range, visit func(*index.Entry) error, report func(index.Damage)) error {
	fault := func(r index.Range, err error) error {
		if !storeerr.IsDamage(err) {
			return err
		}
		report(index.Damage{Range: r.Intersect(within), Err: err})
		return nil
	}
	if !l.kept() {
		stored, err := x.scrubLayer(l)
		if err != nil {
			return fault(within, err)
		}
		l = stored
	}
	c := layerChecker{layer: l, visit: visit}
	c.reader.reset(x, l.runs, nil)
	whole := true
	for n := range l.sections {
		v, err := x.view(l, n)
		if err != nil {
			whole = false
			if fault(l.sectionRange(n), err) != nil {
				return err
			}
			continue
		}
		for i := range v.segments() {
			keys := l.segmentRange(n, v, i).Intersect(within)
			unread, err := c.checkSegment(n, v, i, keys)
			if err != nil {
				return err
			}
			whole = whole && unread == nil
			if unread != nil && fault(keys, unread) != nil {
				return unread
			}
		}
	}
	if whole && (c.census != l.census || c.live != l.live) {
		return fault(within, fmt.Errorf("%w: an index layer counts %+v and holds %+v", device.ErrCorrupt, l.census, c.census))
	}
	return nil
}

// layerChecker goes through the entries of a layer that was scrubbed.
type layerChecker struct {
	layer    *layer
	reader   runReader
	visit    func(*index.Entry) error
	previous []byte
	census   census
	live     [maxRuns]int
}

// checkSegment visits the entries of segment i of section n, up to the first fault. The error is visit's.
func (c *layerChecker) checkSegment(n int, v view, i int, keys index.Range) (fault, err error) {
	l := c.layer
	f := l.sections[n].filters.content.Load()
	var s segment
	var e index.Entry
	v.segment(i, &s)
	for j := range s.len() {
		if !c.reader.read(s.place(j), &e) {
			return c.reader.err, nil
		}
		inOrder := bytes.Compare(c.previous, e.Key) < 0 && keys.Contains(e.Key)
		// A search that finds the first and the last key finds all.
		findable := 0 < j && j < s.len()-1 || l.findSegment(v, e.Key) == i
		switch {
		case !inOrder || !findable || fingerprint(e.Key) != s.fingerprints[j]:
			return fmt.Errorf("%w: an index view misplaces key %q", device.ErrCorrupt, e.Key), nil
		case !f.mayContain(l, e.Key, nil) || e.Flags&index.Direct == 0 && !f.mayTranslate(l, e.Key):
			return fmt.Errorf("%w: a filter hides key %q", device.ErrCorrupt, e.Key), nil
		}
		c.previous = e.Key
		c.census.count(&e, 1)
		c.live[s.place(j).run]++
		if err := c.visit(&e); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// NextBoundary returns the least key above key at which a segment or a partition starts, or nil if there is none.
// Near a gap it may return a lesser one. A scan that damage stopped can try again from there.
func (v *Version) NextBoundary(key []byte) []byte {
	i := v.lowers.find(key)
	r := index.Range{End: v.upper(i)}.Intersect(index.Range{End: v.index.nextBesideGaps(v.partitions[i], key)})
	for _, l := range v.partitions[i].layers {
		r = r.Intersect(index.Range{End: v.index.nextAnchor(l, key)})
	}
	return r.End
}

// nextAnchor returns the least anchor of l that is above key, or nil. Where a view is lost, it is the next section's.
func (x *Index) nextAnchor(l *layer, key []byte) []byte {
	n := l.findSection(key)
	if v, err := x.view(l, n); err == nil {
		if end := l.segmentEnd(n, v, l.findSegment(v, key)); bytes.Compare(end, key) > 0 {
			return end
		}
	}
	return l.sectionRange(n).End
}
