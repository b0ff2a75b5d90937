package lsm

import (
	"fmt"
	"testing"

	"github.com/kvrangedb/kvr/internal/index"
)

// between returns the numbered keys from first up to end.
func between(first, end int) index.Range {
	return index.Range{Start: fmt.Appendf(nil, "%08d", first), End: fmt.Appendf(nil, "%08d", end)}
}

// newWide returns an uncached index of many partitions, which has the numbers below keys.
func newWide(t *testing.T, keys int, flags index.Flags) *modelled {
	config := tinyConfig()
	config.CacheSize = 0
	m := newModelled(t, config)
	batch := numbered(0, keys, 1)
	for key, e := range batch {
		e.Flags = flags
		batch[key] = e
	}
	m.add(batch)
	m.reload()
	return m
}

func TestRangeDeleteTouchesNoBlock(t *testing.T) {
	for _, flags := range []index.Flags{0, index.Direct} {
		m := newWide(t, 5000, flags)
		ranges := []index.Range{between(10, 20), between(20, 2500), between(2501, 2502), {Start: []byte("00003000")}}
		if did := m.cost(func() { m.add(nil, ranges...) }); did.Reads+did.Writes > 0 {
			t.Errorf("it took %+v", did)
		}
		m.reload()
		did := m.cost(func() {
			m.checkKey([]byte("00001234"))
			m.checkRange(between(30, 2400))
		})
		if did.Reads > 0 {
			t.Errorf("reading under the tombstone took %d reads", did.Reads)
		}
		m.add(numbered(1000, 4000, 7))
		m.checkWhole()
		m.checkNoHomeIsLeft()
		m.checkWhole()
		if s := m.Stats(); s.Entries != int64(len(m.live)) || s.RangeTombstones > 0 {
			t.Errorf("for %d keys it has %+v", len(m.live), s)
		}
	}
}

func TestRangeDeleteOfNothingIsNotStored(t *testing.T) {
	m := newWide(t, 1000, 0)
	m.readSections()
	m.add(nil, index.Range{Start: []byte("x"), End: []byte("y")})
	if m.NeedsExpansion() {
		t.Errorf("it has %+v", m.Stats())
	}
}

func TestCoveredPartitionsAreDropped(t *testing.T) {
	for name, c := range map[string]struct {
		partitionsIn8 int
		unread        bool
	}{"most, unread": {6, true}, "a few, read once": {2, false}} {
		t.Run(name, func(t *testing.T) {
			m := newWide(t, 5000, 0)
			m.readSections()
			covered := m.partitions[1 : 1+len(m.partitions)*c.partitionsIn8/8]
			var blocks uint64
			for _, p := range covered {
				blocks += uint64(len(p.bottom().runs[0].slots))
			}
			m.add(nil, index.Range{Start: covered[0].lower, End: m.upper(len(covered))})
			if c.unread {
				e := m.Edit(func(*index.Entry) { t.Error("an entry was counted") })
				if did := m.cost(func() { m.must(e.Expand()) }); did.Reads+did.Writes > 0 || !e.Uncounted() {
					t.Errorf("it took %+v", did)
				}
				m.change(index.Edit.Expand)
			} else if did := m.cost(m.expand); did.Reads != blocks || did.Writes > 0 {
				t.Errorf("for %d blocks it took %+v", blocks, did)
			}
			if m.checkWhole(); m.NeedsExpansion() || m.Stats().Entries != int64(len(m.live)) {
				t.Errorf("for %d keys it has %+v", len(m.live), m.Stats())
			}
		})
	}
}

func TestExpansionTakesBoundedSteps(t *testing.T) {
	m := newWide(t, 5000, index.Direct)
	m.add(nil, between(10, 4990))
	sizes, steps := m.index.Sizes(), 0
	for ; m.NeedsExpansion(); steps++ {
		if did := m.cost(func() { m.change(index.Edit.Expand) }); int(did.BytesWritten) > 3*sizes.Rewrite {
			t.Errorf("one step wrote %d bytes", did.BytesWritten)
		}
	}
	if m.checkWhole(); steps < 5 || m.Stats().StaleEntries != 4980 {
		t.Errorf("after %d steps it has %+v", steps, m.Stats())
	}
}

func TestManySmallRangesAreExpandedInOneStep(t *testing.T) {
	m, blocks := newLarge(t, 20_000, 0)
	m.index.Sizes().Rewrite = 1 << 20
	var ranges []index.Range
	for i := range 1000 {
		ranges = append(ranges, between(200*i, 200*i+20))
	}
	m.add(nil, ranges...)
	m.reload()
	m.checkWhole()
	if did := m.cost(func() { m.change(index.Edit.Expand) }); m.NeedsExpansion() || did.Reads > 3*blocks {
		t.Errorf("for %d blocks it took %+v", blocks, did)
	}
	m.checkWhole()
}

func TestCutUnderATombstone(t *testing.T) {
	m := newWide(t, 1000, 0)
	m.add(numbered(100, 900, 9), between(200, 800))
	key := []byte("00000501")
	m.change(func(e index.Edit) error { return e.Cut(key) })
	if m.checkWhole(); string(m.partitions[m.lowers.find(key)].lower) != string(key) {
		t.Error("no partition starts at the key")
	}
}
