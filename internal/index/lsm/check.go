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
	var reader runReader
	reader.reset(x, l.runs, nil)
	var counted census
	var previous []byte
	whole := true
	for i := range l.view.segments() {
		s, keys := l.view.segment(i), l.segmentRange(i).Intersect(within)
		for j := range s.len() {
			var e index.Entry
			var err error
			switch {
			case !reader.read(s.place(j), &e):
				err = reader.err
			case bytes.Compare(previous, e.Key) >= 0 || !keys.Contains(e.Key) || fingerprint(e.Key) != s.fingerprints[j]:
				err = fmt.Errorf("%w: an index view misplaces key %q", device.ErrCorrupt, e.Key)
			case !l.mayContain(e.Key, nil) || e.Flags&index.Direct == 0 && !l.mayTranslate(e.Key):
				err = fmt.Errorf("%w: a filter hides key %q", device.ErrCorrupt, e.Key)
			default:
				previous = e.Key
				counted.count(&e, 1)
				if err := visit(&e); err != nil {
					return err
				}
				continue
			}
			if whole = false; fault(keys, err) != nil {
				return err
			}
			break
		}
	}
	if whole && counted != l.census {
		return fault(within, fmt.Errorf("%w: an index layer counts %+v and holds %+v", device.ErrCorrupt, l.census, counted))
	}
	return nil
}

func (l *layer) segmentRange(i int) index.Range {
	r := index.Range{Start: l.view.anchors.at(i)}
	if i+1 < l.view.segments() {
		r.End = l.view.anchors.at(i + 1)
	}
	return r
}

// NextBoundary returns the least key above key at which a segment or a partition starts, or nil if there is none.
// Near a gap it may return a lesser one. A scan that damage stopped can try again from there.
func (v *Version) NextBoundary(key []byte) []byte {
	i := v.lowers.find(key)
	r := index.Range{End: v.upper(i)}.Intersect(index.Range{End: v.index.nextBesideGaps(v.partitions[i], key)})
	for _, l := range v.partitions[i].layers {
		r = r.Intersect(l.segmentRange(l.view.anchors.find(key)))
	}
	return r.End
}
