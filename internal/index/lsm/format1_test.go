package lsm

import (
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// lowerToFormat1 stores the layers of a saved index as format 1 has them, and loads that. Its pages have one copy.
func (m *modelled) lowerToFormat1() {
	objects := m.index.Objects
	for _, p := range m.partitions {
		for _, l := range p.layers {
			if l.kept() {
				continue
			}
			m.discard(l.ownObjects())
			b := wire.AppendList(nil, l.runs, func(r *run, b []byte) []byte {
				m.discard([]record.Ref{r.ref})
				return objects.Put(r.appendBlockList(nil)).Append(b)
			})
			b = wire.Append(l.view.append(b), l.bytes, l.direct, l.stale, l.deleted)
			l.ref = objects.Put(l.appendFilters(l.shadow.append(b)))
		}
	}
	m.discard(m.directory.Pages())
	page := objects.Put(wire.AppendList(nil, m.partitions, (*partition).appendLayers))
	m.must(objects.Wait())
	m.load([]record.Ref{page})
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
