package lsm

import (
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/bloom"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/rangefilter"
)

// lowerToFormat1 stores the layers of a saved index as format 1 has them, and loads that. Its pages have one copy.
func (m *modelled) lowerToFormat1() {
	objects := m.index.Objects
	for _, p := range m.partitions {
		for _, l := range p.layers {
			if l.kept() {
				continue
			}
			view, filters := m.format1View(l), m.format1Filters(l)
			m.discard(l.ownObjects())
			b := wire.AppendList(nil, l.runs, func(r *run, b []byte) []byte { return m.lowerRun(r).Append(b) })
			b = wire.Append(append(b, view...), l.bytes, l.direct, l.stale, l.deleted)
			l.ref = objects.Put(filters.append(l.shadow.append(b)))
		}
	}
	m.discard(m.directory.Pages())
	page := objects.Put(wire.AppendList(nil, m.partitions, func(p *partition, b []byte) []byte {
		return p.appendLayers(wire.AppendBytes(b, p.lower))
	}))
	m.must(objects.Wait())
	m.load([]record.Ref{page})
}

// lowerRun stores the blocks of r again, and returns their list.
func (m *modelled) lowerRun(r *run) record.Ref {
	lowered := &run{slots: make([]slot, len(r.slots))}
	for i := range r.slots {
		b, err := m.index.readBlock(r, &r.slots[i])
		m.must(err)
		ref, s := m.index.Objects.Put(format1Block(entriesOf(b))), &lowered.slots[i]
		s.number, s.size, s.start, s.end = ref.Number, ref.Size, r.slots[i].start, r.slots[i].end
	}
	m.discard(slices.Collect(r.objects()))
	return m.index.Objects.Put(lowered.appendBlockList(nil))
}

func format1Block(entries []index.Entry) block {
	start := 2 * (len(entries) + 1)
	offsets := appendU16(nil, start)
	var records []byte
	for _, e := range entries {
		records = slices.Concat(appendU16(append(records, byte(e.Flags)), len(e.Key)), e.Key, e.Payload)
		offsets = appendU16(offsets, start+len(records))
	}
	return append(offsets, records...)
}

func (m *modelled) format1View(l *layer) []byte {
	var b []byte
	segments := 0
	for n := range l.sections {
		v, err := m.index.view(l, n)
		m.must(err)
		for i := range v.segments() {
			var s segment
			v.segment(i, &s)
			unused := make([]byte, cursorSize*len(l.runs)-len(s.cursors))
			b = wire.AppendBytes(b, l.segmentRange(n, v, i).Start)
			b = wire.AppendBytes(b, slices.Concat(s.cursors, unused, s.fingerprints, s.selectors))
			segments++
		}
	}
	return append(wire.Append(nil, len(l.runs), segments), b...)
}

// format1Filters returns filters of the whole layer.
func (m *modelled) format1Filters(l *layer) *filters {
	f, ranges := &filters{capacity: l.keys, added: l.keys}, rangefilter.NewBuilder(*m.index.Filter, l.keys)
	if l.direct > 0 && l.direct < l.keys {
		f.translation = bloom.New(l.keys * translationBitsPerKey)
	}
	m.must(m.index.eachEntry(l, func(e *index.Entry) {
		if ranges.Add(e.Key); f.translation != nil && e.Flags&index.Direct == 0 {
			f.translation.Add(e.Key)
		}
	}))
	f.ranges = ranges.Finish()
	return f
}

func TestFormat1IsReadAsItIsAndProtectedByARewrite(t *testing.T) {
	for name, prepare := range map[string]func(*modelled){
		"as it is":              func(*modelled) {},
		"with nothing to merge": func(m *modelled) { m.compact(index.Rewrite); m.reload() },
	} {
		t.Run(name, func(t *testing.T) {
			m := newSpecimen(t)
			prepare(m)
			m.lowerToFormat1()
			if did := m.cost(m.checkWhole); did.Writes > 0 || m.NeedsCompaction(index.Routine) {
				t.Fatalf("reading it took %+v, or it is to be compacted", did)
			}
			m.compact(index.Rewrite)
			m.reload()
			m.checkWhole()
			m.eachFault(func(m *modelled) { m.checkWhole() })
		})
	}
}

func TestFoldGivesRunsOfFormat1Parity(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	m.lowerToFormat1()
	m.add(numbered(5, 10_000, 100))
	m.compact(index.FoldAll)
	m.reload()
	if l := bottomLayer(m); !l.protected() || slices.ContainsFunc(l.runs, func(r *run) bool { return !r.hasParity() }) {
		t.Error("the folded layer is not protected")
	}
	m.checkWhole()
}
